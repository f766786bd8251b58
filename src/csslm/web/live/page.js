// The views: all incidents, one incident, and one entity. Each has an address, and keeps itself up to date.

const REFRESH = 3000, PAGE = 100;
let view, monitors = [], isFromARefresh = false;

function complain(error, fromARefresh = false) {
  Object.assign(byId("fault"), { hidden: !error, textContent: error?.message ?? "" });
  isFromARefresh = fromARefresh;
}

async function act(words, ...request) {
  try {
    const { notes = [] } = await ask(...request);
    Object.assign(byId("said"), { hidden: false, textContent: [words, ...notes].join(" ") });
    complain(null);
    await refresh();
  } catch (error) {
    complain(new Error(`That was not saved. ${error.message}`));
  }
}

function muting(monitor, entity) {
  const lengths = { "1h": "1 hour", "4h": "4 hours", "1d": "1 day", "7d": "1 week" };
  const choice = element("select", { id: "mute-for", ariaLabel: "How long to mute for" },
    Object.entries(lengths).map(([value, words]) => element("option", { value }, words)));
  const name = entityName(entity) || monitor;
  const mute = () => act(`Muted ${name} for ${lengths[choice.value]}.`, "mutes", {}, "POST", { monitor, entity, for: choice.value });
  return element("div", { className: "row" }, button("mute", `Mute ${name} for`, mute), choice);
}

function listView() {
  const [open, past] = [element("div"), element("div")];
  let limit = PAGE;
  const older = button("older", "Show older ones", () => { limit += 3 * PAGE; refresh(); });
  older.hidden = true;
  return {
    title: "Incidents",
    nodes: [element("h1", {}, "Open"), open, element("h2", {}, "Past"), past, older],
    async refresh(firing) {
      const ended = await ask("incidents", { status: "resolved", limit });
      const still = firing.map((each) => ({ ...each, moments: [], peak: 0, rows: 0 }));
      fill(open, still, () => [still.length ? grouped(still, "open") : paragraph("quiet", "Nothing is open.")]);
      fill(past, ended, () => [ended.length ? grouped(ended, "past") : paragraph("quiet", "None has ended yet.")]);
      older.hidden = ended.length < limit;
    },
  };
}

function answers(incident) {
  const choice = (id, words, answer, said) => Object.assign(
    button(id, words, () => act(said, `incidents/${incident.id}/answer`, {}, "POST", { answer })),
    { ariaPressed: String(incident.answer === answer && id !== "accept") });
  return element("div", { className: "row" },
    choice("real", "Real", "anomaly", "Marked as real. Its like will count double."),
    choice("false", "False", "normal", "Marked as false. Its like will not be reported for this entity."),
    incident.open && choice("accept", "Accept the change", "normal", "Accepted. This is the new usual."));
}

function incidentView(id) {
  const [head, tools, others] = [element("div"), element("div"), element("div")];
  return {
    title: `Incident ${id}`,
    nodes: [head, tools, others],
    async refresh() {
      const incident = await ask(`incidents/${encodeURIComponent(id)}`), { monitor, entity, trouble } = incident;
      const isWatched = !trouble && monitors.some((each) => each.name === monitor && each.shape);
      // An incident of all a monitor's entities together has no plot.
      const hasRows = isWatched && (Object.keys(entity).length > 0 || !monitors.find((each) => each.name === monitor).keys.length);
      fill(head, [reason(incident), when(incident), incident.ending, incident.answer, incident.muted, isWatched], () => [
        element("h1", {}, whose(incident)),
        paragraph("", tags(incident), reason(incident)),
        paragraph("quiet", `${monitor} · ${when(incident)} · no. ${incident.id}`,
          hasRows && [" · ", element("a", { id: "entity", href: entityAddress(monitor, entity) }, "all its rows and incidents")]),
        isWatched && answers(incident),
      ]);
      const mates = (await ask("incidents", { group: incident.group })).filter((each) => each.id !== incident.id);
      fill(others, mates, () => (mates.length ? [element("h2", {}, "Began with it"), element("ul", {}, mates.map(link))] : []));
      if (!isWatched) return;
      if (hasRows) (this.plots ??= new Plots(monitor, entity)).incident = incident;
      fill(tools, hasRows, () => [muting(monitor, entity), this.plots?.node]);
      await reload(this.plots);
    },
  };
}

function entityView(monitor, entity) {
  const list = element("div"), plots = new Plots(monitor, entity), title = entityName(entity) || monitor;
  return {
    title,
    plots,
    nodes: [element("h1", {}, title), paragraph("quiet", monitor), muting(monitor, entity), plots.node, element("h2", {}, "Incidents"), list],
    async refresh() {
      await reload(plots);
      const found = await ask("incidents", { monitor, entity: JSON.stringify(entity), limit: PAGE });
      fill(list, found, () => [found.length ? element("ul", {}, found.map(link)) : paragraph("quiet", "It has had none.")]);
    },
  };
}

// A plot that has been zoomed, or is being dragged across, stays as it is.
const reload = (plots) => plots && (!plots.data || !(plots.range || plots.box.matches(":active"))) && plots.load();

function monitorCard(monitor, place) {
  const { name, state, faults, notes } = monitor;
  const lag = monitor.source === "pushed" ? `pushed rows, the last ${monitor.lag} ago` : `from ${monitor.source}, ${monitor.lag} behind`;
  const mutes = monitor.mutes.map(({ entity, end }, turn) => paragraph("", `Muted ${entityName(entity) || "all"} until ${time(end)} `,
    button(`unmute-${place}-${turn}`, "End", () => act("The mute has ended.", "mutes", {}, "DELETE", { monitor: name, entity }))));
  return element("div", { className: "card" },
    element("div", {}, faults.length ? tag("failing", "bad") : tag(state, state === "watching" ? "good" : ""), element("b", {}, name)),
    paragraph("quiet", lag), paragraph("", monitor.detail),
    faults.map((words) => paragraph("fault", words)), monitor.warnings.map((words) => paragraph("warning", words)), mutes,
    notes.length > 0 && element("details", { id: `notes-${place}` }, element("summary", { id: `notes-summary-${place}` }, counted(notes.length, "note")),
      notes.map((words) => paragraph("quiet", words))));
}

function showStatus(status) {
  monitors = status.monitors.map(({ lag_seconds, ...rest }) => ({ ...rest, lag: length(lag_seconds) }));
  const sinkCard = ({ name, fault, queue }) => element("div", { className: "card" },
    fault ? tag("failing", "bad") : tag("working", "good"), element("b", {}, name),
    queue > 0 && paragraph("quiet", `${counted(queue, "message")} waiting`), fault && paragraph("fault", fault));
  fill(byId("status"), [monitors, status.sinks, status.fault], () => [
    status.fault && paragraph("fault", status.fault), element("h2", {}, "Sources"), monitors.map(monitorCard),
    element("h2", {}, "Sinks"), status.sinks.length ? status.sinks.map(sinkCard) : paragraph("quiet", "Nobody is told but this page."),
  ]);
  const names = monitors.filter((each) => each.shape).map((each) => each.name);
  byId("look").hidden = !names.length;
  fill(byId("look-monitor"), names, () => names.map((value) => element("option", { value }, value)));
  showKeys();
  return monitors.filter((each) => each.faults.length).length + status.sinks.filter((each) => each.fault).length;
}

function showKeys() {
  const monitor = monitors.find((each) => each.name === byId("look-monitor").value);
  fill(byId("look-keys"), [monitor?.name, monitor?.keys], () => (monitor?.keys ?? []).map((key, place) => {
    const input = element("input", { id: `key-${place}`, autocomplete: "off" }), known = element("datalist", { id: `known-${place}` });
    input.setAttribute("list", known.id);
    input.oninput = input.onfocus = async () => {
      const found = await ask(`monitors/${encodeURIComponent(monitor.name)}/entities`, { like: input.value }).catch(() => []);
      known.replaceChildren(...[...new Set(found.map((entity) => entity[key]).filter(Boolean))].map((value) => element("option", { value })));
    };
    return element("label", {}, key, input, known);
  }));
}

async function refresh() {
  const shown = view;
  try {
    const [status, firing] = await Promise.all([ask("status"), ask("incidents", { status: "firing" })]);
    const failing = showStatus(status);
    byId("summary").textContent = counted(firing.length, "open incident") + (failing ? `, ${failing} failing` : "");
    document.title = `${firing.length ? `(${firing.length}) ` : ""}${shown.title} · csslm`;
    await shown.refresh(firing);
    if (isFromARefresh) complain(null);
  } catch (error) {
    if (shown === view) complain(error, true);
  }
}

function go(address) {
  if (address) history.pushState(null, "", address);
  const query = new URLSearchParams(location.search);
  view?.plots?.close();
  try {
    if (query.has("incident")) view = incidentView(query.get("incident"));
    else view = query.has("monitor") ? entityView(query.get("monitor"), JSON.parse(query.get("entity") ?? "{}")) : listView();
  } catch {
    view = listView();
  }
  byId("said").hidden = true;
  complain(null);
  byId("view").replaceChildren(...view.nodes);
  if (address) byId("view").focus({ preventScroll: true });
  if (address) scrollTo(0, 0);
  return refresh();
}

document.onclick = (event) => {
  const address = event.target.closest("a")?.getAttribute("href");
  if (!address || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(address);
};
byId("look-monitor").onchange = showKeys;
byId("look").onsubmit = (event) => {
  event.preventDefault();
  const { name, keys, shape } = monitors.find((each) => each.name === byId("look-monitor").value);
  const given = keys.map((key, place) => [key, byId(`key-${place}`).value]).filter(([, value]) => value || shape === "fleet");
  go(entityAddress(name, Object.fromEntries(given)));
};
onpopstate = () => go();
onresize = () => view.plots?.charts[0]?.width !== view.plots?.box.clientWidth && view.plots.draw();
matchMedia("(prefers-color-scheme: dark)").onchange = () => view.plots?.draw();
(async () => {
  for (await go(); ; await (document.hidden || refresh())) await new Promise((wake) => setTimeout(wake, REFRESH));
})();
