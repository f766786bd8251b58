// One entity's columns with their bands, and its score, over a stretch of time that can be zoomed and moved.

const FIRST_COLUMNS = 6;

class Plots {
  constructor(monitor, entity) {
    Object.assign(this, { monitor, entity, incident: null, range: null, showsAll: false, charts: [], turn: 0 });
    const moves = [["+", "Zoom in", 0.5, 0], ["−", "Zoom out", 2, 0], ["←", "Earlier", 1, -0.5], ["→", "Later", 1, 0.5]];
    const buttons = moves.map(([sign, name, factor, shift]) =>
      Object.assign(button("", sign, () => this.move(factor, shift)), { ariaLabel: name, title: name }));
    this.caption = paragraph("quiet");
    this.box = element("div", { className: "plots", tabIndex: 0, role: "group", ariaLabel: "Plots. Plus and minus zoom, and the arrows move." });
    this.box.onkeydown = (event) => {
      const place = { "+": 0, "=": 0, "-": 1, ArrowLeft: 2, ArrowRight: 3 }[event.key];
      if (place === undefined || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      buttons[place].click();
    };
    this.more = button("all-columns", "", () => { this.showsAll = !this.showsAll; this.draw(); });
    this.more.hidden = true;
    const zoom = element("div", { className: "row zoom" }, buttons, button("reset", "Reset", () => this.show(null)));
    this.node = element("section", {}, zoom, this.caption, this.box, paragraph("", this.more));
  }

  move(factor, shift) {
    if (!this.data) return;
    const [start, end] = this.range ?? [this.data.start, this.data.end];
    const { step, now, shape } = this.data;
    const half = Math.min(Math.max((end - start) * factor, shape === "events" ? step : 4 * step), 4e14) / 2;
    const middle = Math.min((start + end) / 2 + shift * (end - start), Math.max(now, end) - half);
    this.show([middle - half, middle + half]);
  }

  show(range) {
    this.range = range;
    this.load().catch(complain);
  }

  async load() {
    const turn = ++this.turn, query = { entity: JSON.stringify(this.entity) };
    if (this.range) [query.start, query.end] = this.range;
    else if (this.incident) {
      Object.assign(query, { around: 1, start: this.incident.moments[0] });
      if (!this.incident.open) query.end = this.incident.moments[1];
    }
    const data = await ask(`monitors/${encodeURIComponent(this.monitor)}/plot`, query);
    if (turn !== this.turn) return;
    this.data = data;
    this.draw();
  }

  close() {
    for (const chart of this.charts.splice(0)) chart.destroy();
  }

  draw() {
    const { data, incident } = this;
    if (!data) return;
    const blamed = (incident?.columns ?? []).flatMap((name) => data.columns.filter((column) => column.name === name));
    const first = (blamed.length ? blamed : data.columns).slice(0, FIRST_COLUMNS);
    const columns = this.showsAll ? [...new Set([...blamed, ...data.columns])] : first;
    this.more.hidden = first.length === data.columns.length;
    this.more.textContent = this.showsAll ? "Show fewer columns" : `Show all ${data.columns.length} columns`;
    this.caption.textContent = data.moments.length
      ? `The band is what was expected${incident ? ", and the incident is shaded" : ""}. A score stays high for a while after a fault. Drag to zoom.`
      : "No row was judged in this time, or it is older than the history that is kept.";
    this.box.style.minHeight = `${this.box.offsetHeight}px`;
    this.close();
    this.box.replaceChildren();
    for (const column of data.moments.length ? [...columns, null] : []) this.charts.push(this.chart(column));
    this.box.style.minHeight = "";
  }

  // Without a column, it plots the score.
  chart(column) {
    const { data, incident } = this, style = getComputedStyle(document.documentElement);
    const colour = (name) => style.getPropertyValue(`--${name}`), isDated = data.offset !== null;
    const x = (moment) => (isDated ? (moment + data.offset) / 1e6 : moment);
    const moment = (place) => (isDated ? place * 1e6 - data.offset : place);
    const isEvents = data.shape === "events", readout = element("span", { className: "quiet" });
    const line = { stroke: colour("text"), width: isEvents ? 0 : 1.25, points: { show: isEvents, size: 6, fill: colour("text") } };
    const edge = { stroke: colour("band"), points: { show: false } };
    const threshold = { stroke: colour("anomaly"), dash: [5, 4], points: { show: false } };
    const values = column ? [column.high, column.low, column.most, column.least] : [data.threshold, data.score];
    const table = withGaps(data, [data.moments, ...values]);
    const axis = { stroke: colour("quiet"), grid: { stroke: colour("line"), width: 0.5 }, ticks: { show: false } };
    const holder = element("div", { role: "img", ariaLabel: column ? `${column.title} and its expected band` : "The score" });
    this.box.append(element("h3", {}, column ? column.title : "Score, and the threshold for an alarm", readout), holder);
    const shade = (chart) => {
      if (!incident) return;
      const { left, top, width, height } = chart.bbox;
      const ends = [incident.moments[0], incident.open ? data.end : incident.moments[1]];
      const [from, to] = ends.map((each) => Math.min(Math.max(chart.valToPos(x(each), "x", true), left), left + width));
      chart.ctx.fillStyle = colour("during");
      if (ends[1] >= data.start && ends[0] <= data.end) chart.ctx.fillRect(from - 3, top, to - from + 6, height);
    };
    const read = ({ cursor: { idx } }) => {
      const cells = idx == null ? [null] : table.map((cell) => cell[idx]), value = cells[column ? 3 : 2];
      const at = isDated && value != null ? new Date(1e3 * x(cells[0])).toISOString().slice(5, 19).replace("T", " ") : cells[0];
      const band = column && cells[1] != null ? `, expected ${short(cells[2])} to ${short(cells[1])}` : "";
      readout.textContent = value == null ? "" : `${short(value)}${band}, at ${at}`;
    };
    const zoom = (chart) => {
      const { left, width } = chart.select;
      if (width > 8) this.show([left, left + width].map((place) => moment(chart.posToVal(place, "x"))));
    };
    return new uPlot({
      width: this.box.clientWidth, height: column ? 170 : 130, legend: { show: false },
      tzDate: (seconds) => uPlot.tzDate(new Date(1e3 * seconds), "Etc/UTC"),
      cursor: { y: false, drag: { setScale: false }, points: { show: false } },
      scales: { x: { time: isDated, range: [x(data.start), x(data.end)] } },
      series: [{}, ...(column ? [edge, edge, line, line] : [threshold, line])],
      bands: column ? [{ series: [1, 2], fill: colour("band") }, { series: [3, 4], fill: isEvents ? "#0000" : colour("text") }] : [],
      axes: [{ ...axis, size: 30, space: 62, ...(isDated && { values: clockTicks }) },
        { ...axis, size: 58, values: (_, splits) => splits.map((split) => short(split, splits[1] - splits[0])) }],
      hooks: { drawClear: [shade], setCursor: [read], setSelect: [zoom] },
    }, [table[0].map(x), ...table.slice(1)], holder);
  }
}

// A series' line is broken where its rows stopped.
function withGaps({ moments, shape }, table) {
  const waits = moments.slice(1).map((moment, row) => moment - moments[row]);
  const usual = [...waits].sort((a, b) => a - b)[waits.length >> 1];
  const isGap = (row) => shape !== "events" && waits[row] > 3 * usual;
  return table.map((cells, place) => cells.flatMap((cell, row) => (isGap(row) ? [cell, place ? null : cell + usual] : [cell])));
}

function clockTicks(chart, splits, axis, space, step) {
  return splits.map((seconds) => {
    const text = new Date(1e3 * seconds).toISOString();
    if (seconds > chart.scales.x.max) return null;
    return step >= 86400 || seconds % 86400 === 0 ? text.slice(5, 10) : text.slice(11, step < 60 ? 19 : 16);
  });
}

// With a step, it has the digits that tell one tick from the next.
function short(value, step) {
  const digits = step && value ? Math.min(Math.max(Math.floor(Math.log10(Math.abs(value) / step)) + 2, 2), 8) : 4;
  const notation = value && Math.abs(value) < 1e-3 ? "scientific" : Math.abs(value) >= 1e4 ? "compact" : "standard";
  return value.toLocaleString("en", { notation, maximumSignificantDigits: digits });
}
