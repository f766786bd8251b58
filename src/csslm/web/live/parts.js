// What the views are made of.

const tag = (words, kind = "") => element("span", { className: `tag ${kind}` }, words);
const button = (id, words, onclick) => element("button", { id, type: "button", onclick }, words);

async function ask(path, query = {}, method = "GET", body = undefined) {
  const address = `api/${path}?${new URLSearchParams(query)}`;
  const answer = await fetch(address, { method, body: body && JSON.stringify(body) }).catch(() => {
    throw new Error("The service does not answer, so this page may be out of date.");
  });
  if (answer.status === 401) location.reload();
  if (!answer.ok) throw new Error(await answer.text());
  return answer.json();
}

// Redraw a box only if what it shows has changed, and keep the focus and whatever is unfolded.
function fill(box, shown, children) {
  const mark = JSON.stringify(shown);
  if (box.shows === mark) return;
  const focused = box.contains(document.activeElement) && document.activeElement.id;
  const folds = [...box.querySelectorAll("details[id]")].map((fold) => [fold.id, fold.open]);
  box.shows = mark;
  box.replaceChildren(...children().flat().filter(Boolean));
  for (const [id, open] of folds) if (byId(id)) byId(id).open = open;
  if (focused) (byId(focused) ?? byId("view")).focus({ preventScroll: true });
}

// A time is shown on the rows' own clock, as their reasons have it.
function time(written) {
  if (typeof written !== "string") return String(written);
  const zone = written.match(/[-+]\d\d:\d\d$/)?.[0];
  return written.slice(0, 19).replace("T", " ").replace(/:00$/, "") + (zone ? ` UTC${zone.replace("+00:00", "")}` : "");
}

function length(seconds) {
  const units = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
  const [name, size] = units.find(([, each]) => seconds >= 2 * each) ?? units[3];
  return counted(Math.max(Math.round(seconds / size), 0), name);
}

const entityName = (entity) => Object.entries(entity).map(([key, value]) => `${key} ${value || "(blank)"}`).join(", ");
const entityAddress = (monitor, entity) => `?${new URLSearchParams({ monitor, entity: JSON.stringify(entity) })}`;
const whose = (incident) => (!incident.trouble && entityName(incident.entity)) || incident.monitor;

function reason(incident) {
  const lead = `${entityName(incident.entity)}: `;
  return incident.reason.startsWith(lead) ? incident.reason.slice(lead.length) : incident.reason;
}

function tags(incident) {
  return [
    incident.open ? tag("open", "bad") : tag(incident.ending),
    incident.answer && incident.ending !== "accepted" && tag(incident.answer === "anomaly" ? "real" : "false"),
    incident.muted && tag("muted"),
    !incident.paged && tag("not paged"),
  ];
}

function when(incident) {
  const [start, end] = incident.moments;
  if (incident.open) return `since ${time(incident.start)}`;
  if (typeof incident.start !== "string") return `from ${incident.start} to ${incident.end}`;
  return time(incident.start) + (end > start && !incident.trouble ? `, for ${length((end - start) / 1e6)}` : "");
}

function link(incident) {
  const className = `incident ${incident.open ? "open" : ""}`;
  return element("li", {}, element("a", { id: `incident-${incident.id}`, className, href: `?incident=${incident.id}` },
    element("span", {}, tags(incident), element("b", {}, whose(incident))),
    element("span", {}, reason(incident)),
    element("span", { className: "quiet" }, `${incident.monitor} · ${when(incident)} · no. ${incident.id}`)));
}

function grouped(incidents, prefix) {
  const groups = new Map();
  for (const each of incidents) groups.has(each.group) ? groups.get(each.group).push(each) : groups.set(each.group, [each]);
  return element("ul", {}, [...groups].map(([group, members]) => {
    if (members.length === 1) return link(members[0]);
    const first = members.at(-1);
    const words = `${members.length} together in ${first.monitor}: ${first.columns[0] ?? "no rows"}, from ${time(first.start)}`;
    return element("li", {}, element("details", { id: `${prefix}-${group}`, className: "group", open: members.length <= 4 },
      element("summary", { id: `${prefix}-summary-${group}` }, words), element("ul", {}, members.map(link))));
  }));
}
