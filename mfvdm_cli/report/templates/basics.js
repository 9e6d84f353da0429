// Helpers that the page's other scripts share, for the cards, for wording and for the browser's storage. A card is
// the element that shows one class.
"use strict";

const byId = (id) => document.getElementById(id);
const valueOf = (card, key) => Number(card.dataset[key]);
const numberOf = (card) => valueOf(card, "number");
const cardsIn = (element) => [...element.querySelectorAll(".card")];
const cards = cardsIn(document).sort((a, b) => numberOf(a) - numberOf(b));
const tickOf = (card) => card.querySelector("input");
const isTicked = (card) => tickOf(card).checked;
const isReliable = (card) => !card.classList.contains("unreliable");
const isFilled = (card) => valueOf(card, "count") > 0;
const particlesIn = (some) => some.reduce((sum, card) => sum + valueOf(card, "count"), 0);
// An update can give an emptied class's number to a new class. So a class is known by its number and by when it began.
const identity = (card) => `${card.dataset.number}@${card.dataset.since}`;
const isPressed = (button) => button.getAttribute("aria-pressed") === "true";

const grouped = (count) => count.toLocaleString("en");
const counted = (count, one, many) => `${grouped(count)} ${count === 1 ? one : many}`;

// Small shares, and those just below 1, get a decimal. Otherwise a few would pass for none, or most for all.
function percent(share) {
  const needsDecimal = (share > 0 && share < 0.095) || (share >= 0.995 && share < 1);
  return `${(100 * share).toFixed(needsDecimal ? 1 : 0)}%`;
}

// Word the numbers of some cards as `mfvdm select` takes them: 1,4-9.
function asRanges(some) {
  const runs = [];
  for (const number of some.map(numberOf)) {
    if (runs.length && runs.at(-1).last === number - 1) runs.at(-1).last = number;
    else runs.push({ first: number, last: number });
  }
  return runs.map(({ first, last }) => (first === last ? first : `${first}-${last}`)).join(",");
}

const namedClasses = (some) => `${some.length === 1 ? "class" : "classes"} ${asRanges(some).replaceAll(",", ", ")}`;

const storageKey = (name) => `mfvdm ${name} ${document.body.dataset.series} ${location.pathname}`;

// A browser may refuse storage. The page then still works, but forgets the user's choices when it is closed.
function recalled(storage, name) {
  try {
    return JSON.parse(window[storage].getItem(storageKey(name)));
  } catch {
    return null;
  }
}

// Store a value, and return whether that worked.
function remembered(storage, name, value) {
  try {
    window[storage].setItem(storageKey(name), JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}
