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
    const shaded = incident && [incident.moments[0], incident.open ? data.end : incident.moments[1]];
    for (const column of data.moments.length ? [...columns, null] : []) {
      this.charts.push(plot(this.box, data, column, shaded, (range) => this.show(range)));
    }
    this.box.style.minHeight = "";
  }
}
