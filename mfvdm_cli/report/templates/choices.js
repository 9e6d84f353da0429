// Keeps track of which classes are kept: the user's decisions and filters, their history, and their copy in the browser's storage.

// A class that the user has not decided on follows its verdict. The filters then narrow the choice, as those of
// `mfvdm select` do, and an included class overrules them, as with --include.
const DROP = "drop", KEEP = "keep", INCLUDE = "include";
const FILTERS = {
  "max-resolution": (card, limit) => valueOf(card, "resolution") <= limit,
  "min-count": (card, limit) => valueOf(card, "count") >= limit,
  "min-probability": (card, limit) => valueOf(card, "probability") >= limit,
};
// Only this many changes can be undone, because all pages on a disk share a few megabytes of storage.
const MOST_STEPS = 200;

// `values` holds each decision under its card's identity, and each filter's limit under its name. A step of
// `undo` or `redo` holds the values that it would set, with null for none.
let choices = { values: {}, undo: [], redo: [] };
let choicesAreSafe = true; // This turns false if the browser refuses to store the choices.
// A family's tick, and the panel's, stand for the ticks of some cards. Each has a function that returns those cards.
const groupTicks = new Map();

function passesFilters(card) {
  return Object.entries(FILTERS).every(([name, passes]) => !(name in choices.values) || passes(card, choices.values[name]));
}

function isChosen(card) {
  const decision = choices.values[identity(card)] ?? (isReliable(card) ? KEEP : DROP);
  return isFilled(card) && decision !== DROP;
}

function isKept(card) {
  return isChosen(card) && (choices.values[identity(card)] === INCLUDE || passesFilters(card));
}

function showGroupTicks() {
  for (const [tick, members] of groupTicks) {
    const filled = members().filter(isFilled);
    tick.disabled = !filled.length;
    tick.checked = filled.length > 0 && filled.every(isTicked);
    tick.indeterminate = !tick.checked && filled.some(isTicked);
  }
}

// The parts of the page that follow the ticks listen for "choices".
function showChoices() {
  for (const card of cards) {
    tickOf(card).checked = isKept(card);
    card.classList.toggle("kept", isTicked(card)); // Firefox can miss :has(:checked) while the page loads
  }
  for (const name in FILTERS) byId(name).value = choices.values[name] ?? "";
  byId("undo").disabled = !choices.undo.length;
  byId("redo").disabled = !choices.redo.length;
  showGroupTicks();
  dispatchEvent(new Event("choices"));
}

// Pages of earlier releases stored a tick for every class. Those that differ from the verdict are the user's.
function earlierChoices() {
  const ticks = recalled("localStorage", "choices") ?? {};
  const changed = cards.filter((card) => ticks[identity(card)] === !isReliable(card));
  const values = Object.fromEntries(changed.map((card) => [identity(card), isReliable(card) ? DROP : INCLUDE]));
  return { values, undo: [], redo: [] };
}

// Every change starts with this, since another tab may have written to the storage without this one being told.
function loadChoices() {
  if (choicesAreSafe) choices = recalled("localStorage", "decisions") ?? earlierChoices();
}

function saveChoices() {
  choicesAreSafe = remembered("localStorage", "decisions", choices);
  showChoices();
}

// Set the values of a step, and return the step that sets them back.
function applyStep(step) {
  const back = {};
  for (const [key, value] of Object.entries(step)) {
    const before = choices.values[key] ?? null;
    if (before !== value) back[key] = before;
    if (value === null) delete choices.values[key];
    else choices.values[key] = value;
  }
  return back;
}

function change(step) {
  loadChoices();
  const back = applyStep(step);
  if (Object.keys(back).length) {
    choices.undo = [...choices.undo, back].slice(-MOST_STEPS);
    choices.redo = [];
  }
  saveChoices();
}

// Apply the last step of one list, and put its reverse on the other. From "undo" to "redo", this undoes a change.
function retrace(from, to) {
  loadChoices();
  if (choices[from].length) choices[to].push(applyStep(choices[from].pop()));
  saveChoices();
}

function decide(some, decision) {
  markSeen(some);
  change(Object.fromEntries(some.filter(isFilled).map((card) => [identity(card), decision])));
}

// A class that is ticked against its verdict or a filter stays ticked, whatever the filters become.
function tickClass(card, isWanted) {
  if (!isWanted) decide([card], DROP);
  else decide([card], isReliable(card) && passesFilters(card) ? KEEP : INCLUDE);
}

// If any class of a family is ticked, untick them all. Otherwise tick its reliable classes, or all if none is reliable.
function tickFamily(members) {
  if (members.some(isTicked)) return decide(members, DROP);
  const wanted = members.some(isReliable) ? members.filter(isReliable) : members;
  decide(wanted, wanted.some(passesFilters) ? KEEP : INCLUDE);
}

function followVerdicts() {
  loadChoices();
  change(Object.fromEntries(Object.keys(choices.values).map((key) => [key, null])));
}

function setFilter(input) {
  if (input.reportValidity()) change({ [input.id]: input.value === "" ? null : input.valueAsNumber });
}

// A class is new until the user opens it or decides on it. None is new when a run's page is first opened.
function markSeen(some) {
  const seen = new Set(recalled("localStorage", "seen") ?? cards.map(identity));
  for (const card of some) seen.add(identity(card));
  remembered("localStorage", "seen", [...seen]);
  for (const card of cards) card.classList.toggle("new", !seen.has(identity(card)));
}

function followOtherTabs() {
  loadChoices();
  markSeen([]);
  showChoices();
}

for (const card of cards) tickOf(card).addEventListener("change", () => tickClass(card, isTicked(card)));
for (const tick of document.querySelectorAll(".family h2 input")) {
  const members = cardsIn(tick.closest(".family"));
  groupTicks.set(tick, () => members);
  tick.addEventListener("change", () => tickFamily(members));
}
for (const name in FILTERS) byId(name).addEventListener("change", () => setFilter(byId(name)));
byId("keep-reliable").addEventListener("click", followVerdicts);
byId("keep-all").addEventListener("click", () => decide(cards, KEEP));
byId("keep-none").addEventListener("click", () => decide(cards, DROP));
byId("undo").addEventListener("click", () => retrace("undo", "redo"));
byId("redo").addEventListener("click", () => retrace("redo", "undo"));
addEventListener("keydown", (event) => {
  const isUndoKey = (event.ctrlKey || event.metaKey) && event.key.toLowerCase() === "z";
  if (!isUndoKey || event.target.type === "number") return;
  event.preventDefault();
  if (event.shiftKey) retrace("redo", "undo");
  else retrace("undo", "redo");
});
addEventListener("storage", (event) => {
  if ([storageKey("decisions"), storageKey("seen")].includes(event.key)) followOtherTabs();
});
addEventListener("pageshow", followOtherTabs); // A page that comes back from the history has missed all events.
