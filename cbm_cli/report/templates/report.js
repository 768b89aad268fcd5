// Markup in `data` is drawn by the program and holds no names. Names are only ever set as text.
const data = JSON.parse(document.getElementById("data").textContent);
const IDLE = 0, REPAIR = 1;
const MILLISECONDS_PER_PERIOD = 220;
const { sizes, team } = data;

async function unpack({ bytes, data: text }) {
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const Numbers = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array }[bytes];
  return new Numbers(await new Response(stream).arrayBuffer());
}

function mark(node, action, loses = false) {
  const kind = loses ? "loses" : action === REPAIR ? "repair" : "";
  return `<g class="${kind}" data-node="${node}" data-action="${action}">${data.marks[node][action]}</g>`;
}

class Board {
  constructor(section) {
    this.figure = document.getElementById("board").content.firstElementChild.cloneNode(true);
    this.assets = [...this.figure.querySelectorAll(".asset")];
    section.querySelector(".boards").append(this.figure);
  }

  draw({ name, note, conditions, marks, under = "", resource = "" }) {
    const part = (selector) => this.figure.querySelector(selector);
    part("figcaption b").textContent = name;
    part("figcaption span").textContent = note;
    part(".under").innerHTML = under;
    part(".resource").innerHTML = resource;
    part(".marks").innerHTML = marks;
    this.assets.forEach((asset, i) => {
      asset.innerHTML = data.faces[sizes[i]][conditions[i]];
      asset.setAttribute("aria-label", `${data.nodes[i]}, condition ${conditions[i]}`);
    });
  }
}

// The optimum, if there is one, keeps the first board. A menu chooses the policy of the other.
function sideBySide(section, policies) {
  const fixed = data.hasOptimum ? policies.slice(0, 1) : [];
  const others = policies.slice(fixed.length);
  const menu = section.querySelector(".policy");
  menu.append(...others.map(({ name }) => new Option(name, name)));
  menu.parentElement.hidden = others.length < 2;
  const shown = () => (others.length ? [...fixed, others[menu.selectedIndex]] : fixed);
  return { menu, shown, boards: shown().map(() => new Board(section)) };
}

async function explore(section) {
  for (const table of data.tables) table.codes = await unpack(table.codes);
  const { menu, shown, boards } = sideBySide(section, data.tables);
  let conditions = [...data.start];

  function draw() {
    const first = conditions.reduce((row, x, i) => row * sizes[i] + x, 0) * data.nodes.length;
    shown().forEach(({ name, codes }, k) => {
      const here = [...codes.subarray(first, first + data.nodes.length)];
      const losing = [...here.keys()].filter((node) => here[node] & 1);
      const verdict = losing.length
        ? `loses at ${losing.length} of ${here.length} nodes`
        : "is optimal at every node";
      boards[k].draw({
        name,
        note: k ? verdict : `in the conditions ${conditions.join(" ")}`,
        conditions,
        marks: here.map((code, node) => mark(node, code >> 1, code & 1)).join(""),
        under: losing.map((node) => data.halos[node]).join(""),
      });
    });
  }

  function show(chosen) {
    conditions = chosen;
    draw();
  }

  for (const board of boards) {
    board.assets.forEach((asset, i) => {
      const wear = (event) => {
        event.preventDefault();
        conditions[i] = (conditions[i] + (event.shiftKey ? sizes[i] - 1 : 1)) % sizes[i];
        draw();
      };
      asset.setAttribute("role", "button");
      asset.tabIndex = 0;
      asset.onclick = wear;
      asset.onkeydown = (event) => void (["Enter", " "].includes(event.key) && wear(event));
    });
  }
  const presets = {
    start: () => [...data.start],
    new: () => sizes.map(() => 0),
    random: () => sizes.map((size) => Math.floor(Math.random() * size)),
  };
  for (const button of section.querySelectorAll("[data-preset]")) {
    button.onclick = () => show(presets[button.dataset.preset]());
  }
  for (const button of document.querySelectorAll("[data-conditions]")) {
    button.onclick = () => {
      menu.value = button.dataset.policy;
      show(button.dataset.conditions.split(" ").map(Number));
      section.scrollIntoView();
    };
  }
  menu.onchange = draw;
  draw();
}

async function replay(section) {
  for (const episode of data.replays.flatMap(({ episodes }) => episodes)) {
    episode.rows = await unpack(episode.rows);
    episode.tags = new TextDecoder().decode(await unpack(episode.tags)).split("\n");
  }
  const { menu, shown, boards } = sideBySide(section, data.replays);
  const [button, slider, numbers, output] = [".play", ".period", ".episode", "output"].map(
    (selector) => section.querySelector(selector),
  );
  const { episodes } = data.replays[0];
  numbers.append(...episodes.map((_, k) => new Option(k + 1)));
  slider.max = episodes[0].costs.length - 1;
  let timer = null;

  function draw() {
    const period = slider.valueAsNumber, width = sizes.length + 2 * team;
    output.textContent = `period ${period}`;
    shown().forEach(({ name, episodes }, k) => {
      const { rows, tags, costs } = episodes[numbers.selectedIndex];
      const row = rows.subarray(period * width, (period + 1) * width);
      const nodes = [...row.subarray(-2 * team, -team)], actions = row.subarray(-team);
      const marks = nodes.map((node, j) => (actions[j] === IDLE ? "" : mark(node, actions[j])));
      boards[k].draw({
        name,
        note: `${data.costName} so far ${costs[period].toFixed(2)}`,
        conditions: row,
        marks: marks.join("") + tags[period],
        resource: nodes.map((node) => data.resources[node]).join(""),
      });
    });
  }

  function advance() {
    slider.stepUp();
    draw();
    if (slider.value === slider.max) toggle();
  }

  function toggle() {
    clearInterval(timer);
    if (!timer && slider.value === slider.max) slider.value = 0;
    timer = timer ? null : setInterval(advance, MILLISECONDS_PER_PERIOD);
    button.textContent = timer ? "Pause" : "Play";
  }

  button.onclick = toggle;
  slider.oninput = numbers.onchange = menu.onchange = draw;
  draw();
}

if (data.tables.length) await explore(document.getElementById("explorer"));
if (data.replays.length) await replay(document.getElementById("replay"));
document.body.dataset.ready = "true";
