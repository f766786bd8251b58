"use strict";
// Whatever comes from the table is put on the page as text, never as markup.

const token = new URLSearchParams(location.search).get("token");
// Each tab undoes only its own answers. A copy of a tab gets its storage too, so only a reload keeps the name.
const reloaded = performance.getEntriesByType("navigation")[0]?.type === "reload";
const tab = (reloaded && sessionStorage.getItem("tab")) || String(Math.random());
sessionStorage.setItem("tab", tab);
const KEYS = { a: "anomaly", n: "normal", s: "skipped", u: "undo" };
const ANSWERS = ["anomaly", "normal", "skipped"];
let card = null;
let busy = false;
let modelTimer = 0;

const byId = (id) => document.getElementById(id);
const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS(byId("curve").namespaceURI, tag), attributes, children);

// Talking to the server

async function request(path, body) {
  const options = { headers: { "X-Token": token, "X-Tab": tab } };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  const response = await fetch(path, options).catch(() => {
    throw new Error("The review has stopped, so that was not confirmed. Start it again: every earlier answer is kept.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// A key that is pressed while the server works is dropped, since it would answer a row that nobody has seen.
async function act(path, body) {
  if (busy) return false;
  busy = true;
  document.body.setAttribute("aria-busy", "true");
  try {
    show(await request(path, body));
    byId("fault").hidden = true;
    return true;
  } catch (error) {
    Object.assign(byId("fault"), { textContent: error.message, hidden: false });
    return false;
  } finally {
    busy = false;
    document.body.removeAttribute("aria-busy");
  }
}

// Drawing

function histogram({ bars, ends, place }) {
  const [left, width, floor] = [14, 152, 46];
  const step = width / bars.length;
  const shapes = bars.map((share, k) => {
    const height = share && Math.max(34 * share, 1.5);
    return svg("rect", { class: "bar", x: left + k * step, y: floor - height, width: step - 0.6, height });
  });
  shapes.push(svg("path", { class: "axis", d: `M${left} ${floor}h${width}` }));
  shapes.push(svg("text", { x: left, y: 60 }, ends[0]), svg("text", { x: left + width, y: 60, "text-anchor": "end" }, ends[1]));
  if (place === null) return shapes;
  const x = left + width * place;
  const inside = `M${x - 5} 1h10l-4 8V${floor}h-2V9z`;
  const d = place > 1 ? "M169 24l11 9l-11 9z" : place < 0 ? "M11 24l-11 9l11 9z" : inside;
  return [...shapes, svg("path", { class: "own", d })];
}

function shareBars(shares) {
  const most = Math.max(...shares.map((own) => own.share));
  return shares.flatMap(({ name, share, own }, k) => [
    svg("text", { x: 0, y: 14 * k + 10 }, name.length > 14 ? `${name.slice(0, 13)}…` : name),
    svg("rect", { class: own ? "own" : "bar", x: 90, y: 14 * k + 1, width: Math.max((90 * share) / most, 2), height: 10 }),
  ]);
}

function blamedCell(cell) {
  const picture = { viewBox: `0 0 180 ${cell.bars ? 62 : 14 * cell.shares.length}`, role: "img" };
  const shapes = cell.bars ? histogram(cell) : shareBars(cell.shares);
  return html(
    "section", {},
    html("span", {}, cell.name),
    html("b", {}, cell.value || "blank"),
    html("span", { class: "quiet" }, cell.usual),
    svg("svg", { ...picture, "aria-label": `The values of ${cell.name}` }, ...shapes),
  );
}

// The drawing is stretched to the page's width, so its labels are outside it.
function surroundings({ name, least, most, low, high, range }) {
  const point = (k, height) => `${1000 * card.times[k]} ${97 - 94 * height}`;
  const known = card.times.map((_, k) => k).filter((k) => low[k] !== null && high[k] !== null);
  const band = [...known.map((k) => point(k, high[k])), ...known.reverse().map((k) => point(k, low[k]))];
  const waits = card.times.slice(1).map((time, k) => time - card.times[k]).sort((a, b) => a - b);
  const gap = 12 * waits[Math.floor(0.9 * waits.length)];
  const joins = (k) => !card.dots && k && least[k - 1] !== null && card.times[k] - card.times[k - 1] <= gap;
  const line = least.map((own, k) => (own === null ? "" : `${joins(k) ? "L" : "M"}${point(k, own)}L${point(k, most[k])}`));
  const [start, end] = card.span;
  const picture = svg(
    "svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", role: "img", "aria-label": `${name} round the incident` },
    svg("polygon", { class: "band", points: band.join(" ") }),
    svg("rect", { class: "span", x: 1000 * start - 4, y: 0, width: 1000 * (end - start) + 8, height: 100 }),
    svg("path", { class: card.dots ? "line dots" : "line", d: line.join("") }),
  );
  const labels = (side, words) => html("div", { class: `quiet ${side}` }, ...words.map((own) => html("span", {}, own)));
  return html("section", {}, html("b", {}, name), labels("range", range), picture, labels("ends", card.ends));
}

function showIncident() {
  byId("reason").textContent = card.reason;
  byId("plots").replaceChildren(...card.plots.map(surroundings));
  byId("band").textContent = `The band is what is usual for ${card.dots ? card.entity : "the time"}. Your answer is about the shaded ${card.dots ? "row" : "stretch"}.`;
  byId("recent").hidden = !card.entity;
  byId("recent-title").textContent = `Rows of ${card.entity}`;
  const line = (tag, cells, own) => html("tr", { class: own ? "blamed" : "" }, ...cells.map((cell) => html(tag, {}, cell)));
  byId("recent-rows").replaceChildren(line("th", card.columns), ...card.recent.map(({ cells, own }) => line("td", cells, own)));
  byId("worst").textContent = `Its worst reading, in row ${card.line}`;
  byId("worst").parentElement.hidden = Boolean(card.entity);
  const rows = card.columns.map((name, k) => html("tr", {}, html("th", { scope: "row" }, name), html("td", {}, card.cells[k])));
  byId("worst-cells").replaceChildren(...rows);
}

function showCard(earlier, subject) {
  byId("card").hidden = !card || subject !== "row";
  byId("incident").hidden = !card || subject !== "incident";
  byId("earlier").hidden = !earlier;
  for (const answer of ANSWERS) byId(answer).disabled = !card;
  if (!card) return byId("heading").replaceChildren(`Every ${subject} has been answered.`);
  byId("heading").replaceChildren(card.title, " ", html("small", {}, card.identifier ?? ""));
  if (earlier) byId("earlier").textContent = `You answered “${earlier.answer}”. Answer again to keep or correct that.`;
  if (subject === "incident") return showIncident();
  const nothing = html("p", { class: "quiet" }, "No one cell does. Each holds its column's commonest value.");
  byId("blamed").replaceChildren(...(card.blamed.length ? card.blamed.map(blamedCell) : [nothing]));

  const title = (name, row, absent) => html("th", {}, html("b", {}, name), row ? row.title.toLowerCase() : absent);
  const normal = title(card.normal?.confirmed ? "Known normal" : "Ordinary row", card.normal, "none");
  const titles = [html("td", {}), title("This row", card), normal, title("Known anomaly", card.anomaly, "none yet")];
  byId("compared").replaceChildren(html("tr", {}, ...titles));
  const rows = card.columns.map((name, k) => {
    const cells = [card, card.normal, card.anomaly].map((row) => html("td", {}, row ? row.cells[k] : ""));
    return html("tr", { class: k < card.blamed.length ? "blamed" : "" }, html("th", { scope: "row" }, name), ...cells);
  });
  if (card.more) rows.push(html("tr", {}, html("th", { colspan: 4 }, counted(card.more, "more column", "more columns"))));
  byId("cells").replaceChildren(...rows);
}

function showFinds(answers) {
  const finds = [0];
  for (const { answer } of answers) if (answer !== "skipped") finds.push(finds.at(-1) + (answer === "anomaly"));
  const [found, given] = [finds.at(-1), finds.length - 1];
  const skipped = answers.length > given ? `, ${answers.length - given} skipped` : "";
  const words = ` ${found === 1 ? "anomaly" : "anomalies"} in ${counted(given, "answer", "answers")}${skipped}`;
  byId("count").replaceChildren(html("b", {}, String(found)), words);
  const [across, up] = [Math.max(given, 10), Math.max(found, 5)];
  const points = finds.map((count, k) => `${28 + (228 * k) / across},${92 - (84 * count) / up}`).join(" ");
  byId("curve").replaceChildren(
    svg("path", { class: "axis", d: "M28 6V92H258" }),
    svg("polyline", { class: "finds", points }),
    svg("text", { x: 23, y: 13, "text-anchor": "end" }, String(up)),
    svg("text", { x: 23, y: 96, "text-anchor": "end" }, "0"),
    svg("text", { x: 258, y: 106, "text-anchor": "end" }, `${across} answers`),
  );
}

function answerItem({ position, title, identifier, answer }) {
  const open = html("button", { title: "Show it again" }, `${title} `, html("span", { class: "quiet" }, identifier ?? ""));
  open.onclick = () => act(`/state?row=${position}`).then(() => scrollTo(0, 0));
  const options = ANSWERS.map((word) => html("option", {}, word));
  const choice = html("select", { class: answer, "aria-label": `The answer for ${title.toLowerCase()}` }, ...options);
  choice.value = answer;
  choice.onchange = async () => {
    if (!(await act("/answer", { row: position, answer: choice.value }))) choice.value = answer;
  };
  return html("li", {}, open, choice);
}

function showModel(model) {
  clearTimeout(modelTimer);
  if (!model) return;
  const state = model.current ? "has every answer." : model.fault ? `could not be fitted. ${model.fault}` : "is being fitted…";
  byId("model").textContent = `The model ${model.file} ${state}`;
  if (!model.current) modelTimer = setTimeout(() => request("/model").then(showModel, () => {}), 1000);
}

function show(state) {
  if (state.card?.position !== card?.position) scrollTo(0, 0);
  card = state.card;
  document.title = `Review: ${state.table}`;
  byId("table").textContent = `Review of ${state.table}, ${counted(state.rows, "row", "rows")}`;
  byId("notes").replaceChildren(...state.notes.map((note) => html("p", { class: "note" }, note)));
  byId("file").textContent = `Each answer is saved in ${state.file}.`;
  byId("undo").disabled = !state.can_undo;
  byId("answers").replaceChildren(...state.answers.map(answerItem).reverse());
  showCard(state.answers.find((own) => own.position === card?.position), state.subject);
  showFinds(state.answers);
  showModel(state.model);
}

// Keys and buttons

for (const answer of ANSWERS) byId(answer).onclick = () => card && act("/answer", { row: card.position, answer });
byId("undo").onclick = () => act("/undo", {});
addEventListener("keydown", (event) => {
  const meant = !(event.repeat || event.ctrlKey || event.metaKey || event.altKey || event.target.tagName === "SELECT");
  const id = KEYS[event.key.toLowerCase()];
  if (meant && id) byId(id).click();
});
act("/state");
