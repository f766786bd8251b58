// The review.

const token = new URLSearchParams(location.search).get("token");
// Each tab undoes only its own answers. A copy of a tab gets its storage too, so only a reload keeps the name.
const reloaded = performance.getEntriesByType("navigation")[0]?.type === "reload";
const tab = (reloaded && sessionStorage.getItem("tab")) || String(Math.random());
sessionStorage.setItem("tab", tab);
const KEYS = { a: "anomaly", n: "normal", s: "skipped", u: "undo" };
const ANSWERS = ["anomaly", "normal", "skipped"];
// A click so soon after the last one is its double, and was meant for no later row.
const DOUBLE_CLICK_MS = 500;
// So many answers without a find suggest that few are left.
const DRY_SPELL = 20;
let card = null;
let given = new Map();
let busy = false;
let clicked = -Infinity;
let modelTimer = 0;
let charts = [];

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
    const state = await request(path, body);
    show(state);
    byId("fault").hidden = true;
    Object.assign(byId("said"), { textContent: state.said ?? "", hidden: !state.said });
    return true;
  } catch (error) {
    Object.assign(byId("fault"), { textContent: error.message, hidden: false });
    return false;
  } finally {
    busy = false;
    document.body.removeAttribute("aria-busy");
  }
}

// The server takes an answer only in place of the one that this tab has shown.
const give = (row, answer) => act("/answer", { row, answer, replaces: given.get(row) ?? null });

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
  return [...shapes, svg("path", { class: "this-row", d })];
}

function shareBars(shares) {
  const most = Math.max(...shares.map((bar) => bar.share));
  return shares.flatMap(({ name, share, is_this_row }, k) => [
    svg("text", { x: 0, y: 14 * k + 10 }, name.length > 14 ? `${name.slice(0, 13)}…` : name),
    svg("rect", { class: is_this_row ? "this-row" : "bar", x: 90, y: 14 * k + 1, width: Math.max((90 * share) / most, 2), height: 10 }),
  ]);
}

function blamedCell(cell) {
  const picture = { viewBox: `0 0 180 ${cell.bars ? 62 : 14 * cell.shares.length}`, role: "img" };
  const shapes = cell.bars ? histogram(cell) : shareBars(cell.shares);
  return html(
    "section", { class: cell.is_odd ? "odd" : "" },
    html("span", {}, cell.name),
    html("b", {}, cell.value || "blank"),
    html("span", { class: "quiet" }, cell.usual),
    svg("svg", { ...picture, "aria-label": `The values of ${cell.name}` }, ...shapes),
  );
}

function showPlots() {
  for (const chart of charts) chart.destroy();
  byId("plots").replaceChildren();
  charts = card?.plots?.map((column) => plot(byId("plots"), card.axis, column, card.axis.shaded)) ?? [];
}

function showIncident() {
  byId("reason").textContent = card.reason;
  showPlots();
  const isEvent = card.axis.shape === "events";
  const spacing = card.axis.labels ? " Its rows are spaced evenly, since many share a time." : "";
  byId("band").textContent = `The band is what is usual for ${isEvent ? card.entity : "the time"}.${spacing} Your answer is about the shaded ${isEvent ? "row" : "stretch"}.`;
  byId("recent").hidden = !card.entity;
  byId("recent-title").textContent = `Rows of ${card.entity}`;
  const line = (tag, cells, marked) => html("tr", { class: marked ? "blamed" : "" }, ...cells.map((cell) => html(tag, {}, cell)));
  byId("recent-rows").replaceChildren(line("th", card.columns), ...card.recent.map(({ cells, is_this_row }) => line("td", cells, is_this_row)));
  byId("worst").textContent = `Its worst reading, in row ${card.line}`;
  byId("worst").parentElement.hidden = Boolean(card.entity);
  const rows = card.columns.map((name, k) => html("tr", {}, html("th", { scope: "row" }, name), html("td", {}, card.cells[k])));
  byId("worst-cells").replaceChildren(...rows);
}

function allDone(subject) {
  const skipped = [...given.values()].filter((answer) => answer === "skipped").length;
  if (skipped) return `No new ${subject} is left. You skipped ${skipped}, which the list of answers shows again.`;
  return given.size ? `Every ${subject} has been answered.` : "Nothing is unusual enough to ask about.";
}

function showCard(earlier, subject) {
  byId("card").hidden = !card || subject !== "row";
  byId("incident").hidden = !card || subject !== "incident";
  byId("earlier").hidden = !earlier;
  for (const answer of ANSWERS) byId(answer).disabled = !card;
  byId("question").hidden = !card;
  if (!card) return byId("heading").replaceChildren(allDone(subject));
  byId("question").textContent = subject === "row" ? "Is this row an anomaly: one that you would want an alarm for?" : "Is this an anomaly: something that you would want an alarm for?";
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
    return html("tr", { class: card.blamed[k]?.is_odd ? "blamed" : "" }, html("th", { scope: "row" }, name), ...cells);
  });
  if (card.more) rows.push(html("tr", {}, html("th", { colspan: 4 }, counted(card.more, "more column"))));
  byId("cells").replaceChildren(...rows);
}

function showFinds(answers) {
  const finds = [0];
  for (const { answer } of answers) if (answer !== "skipped") finds.push(finds.at(-1) + (answer === "anomaly"));
  const [found, count] = [finds.at(-1), finds.length - 1];
  const skipped = answers.length > count ? `, ${answers.length - count} skipped` : "";
  const words = ` ${found === 1 ? "anomaly" : "anomalies"} in ${counted(count, "answer")}${skipped}`;
  byId("count").replaceChildren(html("b", {}, String(found)), words);
  const dry = count - finds.indexOf(found);
  byId("advice").textContent = dry >= DRY_SPELL
    ? `The last ${dry} answers brought no anomaly, so this is a good time to stop. Press Ctrl-C in the terminal.`
    : `Stop when you like, or after ${DRY_SPELL} answers in a row without an anomaly. Ctrl-C in the terminal ends the review.`;
  const [across, up] = [Math.max(count, 10), Math.max(found, 5)];
  const points = finds.map((sum, k) => `${28 + (228 * k) / across},${92 - (84 * sum) / up}`).join(" ");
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
    if (!(await give(position, choice.value))) choice.value = answer;
  };
  return html("li", {}, open, choice);
}

function showModel(model) {
  clearTimeout(modelTimer);
  if (model.command) return byId("model").replaceChildren("For a model, stop and run ", html("code", {}, model.command));
  const state = model.current ? "has every answer." : model.fault ? `could not be fitted. ${model.fault}` : "is being fitted…";
  byId("model").textContent = `The model ${model.file} ${state}`;
  const stopped = () => {
    byId("model").textContent = `The review has stopped. The terminal says whether ${model.file} has every answer.`;
  };
  if (!model.current) modelTimer = setTimeout(() => request("/model").then(showModel, stopped), 1000);
}

function show(state) {
  if (state.card?.position !== card?.position) scrollTo(0, 0);
  card = state.card;
  given = new Map(state.answers.map(({ position, answer }) => [position, answer]));
  document.title = `Review: ${state.table}`;
  byId("table").textContent = `Review of ${state.table}, ${counted(state.rows, "row")}`;
  byId("notes").replaceChildren(...state.notes.map((note) => paragraph("warning", note)));
  byId("reading").hidden = !state.reading.length;
  byId("reading").firstChild.textContent = `${counted(state.reading.length, "note")} on how the table was read`;
  byId("reading").lastChild.replaceChildren(...state.reading.map((note) => paragraph("quiet", note)));
  byId("file").textContent = `Each answer is saved in ${state.file}.`;
  byId("undo").disabled = !state.can_undo;
  byId("answers").replaceChildren(...state.answers.map(answerItem).reverse());
  showCard(state.answers.find((answered) => answered.position === card?.position), state.subject);
  showFinds(state.answers);
  showModel(state.model);
}

// Keys and buttons

// A button that keeps the focus after a click would be pressed by Space, which is meant to scroll.
function onPress(id, action) {
  byId(id).onclick = (event) => {
    if (event.detail) {
      event.currentTarget.blur();
      const isDouble = event.detail > 1 || event.timeStamp - clicked < DOUBLE_CLICK_MS;
      if (isDouble) return;
      clicked = event.timeStamp;
    }
    action();
  };
}

for (const answer of ANSWERS) onPress(answer, () => card && give(card.position, answer));
onPress("undo", () => act("/undo", {}));
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  // On a closed list, a letter or an arrow would rewrite an old answer unseen. Only a key that opens it may act.
  const isOnAList = event.target.tagName === "SELECT" && ![" ", "Enter", "Tab", "F4"].includes(event.key);
  if (isOnAList || (event.repeat && event.target.tagName === "BUTTON" && event.key === "Enter")) event.preventDefault();
  const id = KEYS[event.key.toLowerCase()];
  if (id && !event.repeat) byId(id).click();
});
addEventListener("resize", showPlots);
act("/state");
