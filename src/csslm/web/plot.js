// One column with its band, or the score with its threshold, over a stretch of time.

// Without a column, it plots the score. `shaded` is two moments, and `onZoom` is given two.
function plot(box, data, column, shaded, onZoom) {
  const style = getComputedStyle(document.documentElement);
  const colour = (name) => style.getPropertyValue(`--${name}`), isDated = data.offset !== null;
  const x = (moment) => (isDated ? (moment + data.offset) / 1e6 : moment);
  const moment = (place) => (isDated ? place * 1e6 - data.offset : place);
  const isEvents = data.shape === "events", readout = element("span", { className: "quiet" });
  // Where rows share their times, they are spaced evenly, and each has a label.
  const label = (place) => (data.labels ? data.labels[place] ?? null : place);
  const line = { stroke: colour("text"), width: isEvents ? 0 : 1.25, points: { show: isEvents, size: 6, fill: colour("text") } };
  const edge = { stroke: colour("band"), points: { show: false } };
  const threshold = { stroke: colour("anomaly"), dash: [5, 4], points: { show: false } };
  const values = column ? [column.high, column.low, column.most, column.least] : [data.threshold, data.score];
  const table = withGaps(data, [data.moments, ...values]);
  const axis = { stroke: colour("quiet"), grid: { stroke: colour("line"), width: 0.5 }, ticks: { show: false } };
  const holder = element("div", { className: "line", role: "img", ariaLabel: column ? `${column.title} and its expected band` : "The score" });
  box.append(element("h3", {}, column ? column.title : "Score, and the threshold for an alarm", readout), holder);
  const shade = (chart) => {
    if (!shaded) return;
    const { left, top, width, height } = chart.bbox;
    const [from, to] = shaded.map((each) => Math.min(Math.max(chart.valToPos(x(each), "x", true), left), left + width));
    chart.ctx.fillStyle = colour("during");
    if (shaded[1] >= data.start && shaded[0] <= data.end) chart.ctx.fillRect(from - 3, top, to - from + 6, height);
  };
  const read = ({ cursor: { idx } }) => {
    const cells = idx == null ? [null] : table.map((cell) => cell[idx]), value = cells[column ? 3 : 2];
    const at = isDated && value != null ? new Date(1e3 * x(cells[0])).toISOString().slice(5, 19).replace("T", " ") : label(cells[0]);
    const band = column && cells[1] != null ? `, expected ${short(cells[2])} to ${short(cells[1])}` : "";
    readout.textContent = value == null ? "" : `${short(value)}${band}, at ${at}`;
  };
  const zoom = (chart) => {
    const { left, width } = chart.select;
    if (width > 8) onZoom([left, left + width].map((place) => moment(chart.posToVal(place, "x"))));
  };
  return new uPlot({
    width: box.clientWidth, height: column ? 170 : 130, legend: { show: false },
    tzDate: (seconds) => uPlot.tzDate(new Date(1e3 * seconds), "Etc/UTC"),
    cursor: { y: false, drag: { x: Boolean(onZoom), setScale: false }, points: { show: false } },
    scales: { x: { time: isDated, range: [x(data.start), x(data.end)] } },
    series: [{}, ...(column ? [edge, edge, line, line] : [threshold, line])],
    bands: column ? [{ series: [1, 2], fill: colour("band") }, { series: [3, 4], fill: isEvents ? "#0000" : colour("text") }] : [],
    axes: [{ ...axis, size: 30, space: 62, ...(isDated && { values: clockTicks }),
      ...(data.labels && { space: 130, incrs: [1, 2, 5, 10, 20, 50, 100, 200], values: (_, splits) => splits.map(label) }) },
      { ...axis, size: 58, values: (_, splits) => splits.map((split) => short(split, splits[1] - splits[0])) }],
    hooks: { drawClear: [shade], setCursor: [read], setSelect: [zoom] },
  }, [table[0].map(x), ...table.slice(1)], holder);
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
