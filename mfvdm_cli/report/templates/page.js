"use strict";

const byId = (id) => document.getElementById(id);
const cards = [...document.querySelectorAll(".card")];
const valueOf = (card, key) => Number(card.dataset[key]);
const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
const particlesIn = (some) => some.reduce((sum, card) => sum + valueOf(card, "count"), 0);
const grouped = (count) => count.toLocaleString("en");

// Ascending numbers as `mfvdm select` takes them: 1,4-9.
function asRanges(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.length && runs.at(-1).last === number - 1) runs.at(-1).last = number;
    else runs.push({ first: number, last: number });
  }
  return runs.map(({ first, last }) => (first === last ? first : `${first}-${last}`)).join(",");
}

function showCommand() {
  const kept = cards.filter(isPressed);
  const ranges = asRanges(kept.map((card) => valueOf(card, "number")));
  const share = Math.round((100 * particlesIn(kept)) / particlesIn(cards));
  byId("command").textContent = kept.length ? `${byId("command").dataset.start} ${ranges}` : "";
  byId("kept").textContent = kept.length
    ? `To keep ${kept.length} of ${cards.length} classes (${grouped(particlesIn(kept))} particles, ${share}%), ` +
      "run this where you ran mfvdm:"
    : "Click the classes to keep, and the command appears here.";
  byId("copy").disabled = !kept.length;
  byId("copy").textContent = "Copy";
}

function keep(isWanted) {
  for (const card of cards) card.setAttribute("aria-pressed", !card.disabled && isWanted(card));
  showCommand();
}

function memberPictures(card) {
  const rows = card.dataset.rows.split(" ").filter(Boolean);
  return rows.map((row, place) => {
    const member = document.createElement("div");
    member.title = `Row ${row} of the input`;
    member.style.backgroundImage = `url(${card.dataset.members})`;
    member.style.backgroundPositionX = `${(100 * place) / Math.max(rows.length - 1, 1)}%`;
    return member;
  });
}

function inspect(card) {
  const share = ((100 * valueOf(card, "count")) / particlesIn(cards)).toFixed(1);
  const verdict = card.dataset.reason || "reliable";
  byId("shown-number").textContent = card.dataset.number;
  byId("shown-facts").textContent = `${grouped(valueOf(card, "count"))} particles (${share}%), ${verdict}`;
  byId("shown-average").src = card.querySelector("img").src;
  byId("shown-rings").setAttribute("d", card.dataset.rings);
  byId("shown-members").replaceChildren(...memberPictures(card));
  byId("shown-dots")?.setAttribute("d", byId(`dots-${card.dataset.number}`).getAttribute("d"));
}

function sortBy(button) {
  // A second click on the same key turns the order round.
  if (isPressed(button)) button.dataset.sign = -button.dataset.sign;
  const { key, sign } = button.dataset;
  for (const other of byId("sorting").children) other.setAttribute("aria-pressed", other === button);
  byId("gallery").append(...[...cards].sort((a, b) => sign * (valueOf(a, key) - valueOf(b, key))));
}

async function copyCommand() {
  getSelection().selectAllChildren(byId("command"));
  try {
    await navigator.clipboard.writeText(byId("command").textContent);
    byId("copy").textContent = "Copied";
  } catch {
    byId("copy").textContent = "Press Ctrl-C"; // browsers offer no clipboard to a page on plain HTTP
  }
}

for (const card of cards) {
  // A pointer on its way to the panel crosses other classes, so it has to rest for a moment.
  let resting;
  card.addEventListener("pointerenter", () => (resting = setTimeout(inspect, 120, card)));
  card.addEventListener("pointerleave", () => clearTimeout(resting));
  card.addEventListener("focus", () => inspect(card));
  card.addEventListener("click", () => {
    card.setAttribute("aria-pressed", !isPressed(card));
    inspect(card);
    showCommand();
  });
}
for (const button of byId("sorting").children) button.addEventListener("click", () => sortBy(button));
byId("keep-reliable").addEventListener("click", () => keep((card) => !card.classList.contains("unreliable")));
byId("keep-all").addEventListener("click", () => keep(() => true));
byId("keep-none").addEventListener("click", () => keep(() => false));
byId("copy").addEventListener("click", copyCommand);
inspect(cards[0]);
showCommand();
