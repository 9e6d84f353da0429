// Shows one class in the panel and sorts the gallery, and restores both after a reload or an update.
const panel = byId("panel");
const sortButtons = [...document.querySelectorAll("#sorting [data-key]")];
const toggles = [...document.querySelectorAll(".toggle")];
const homes = new Map(cards.map((card) => [card, card.parentElement]));
const plainPictures = new Map(cards.map((card) => [card, card.querySelector("img").src]));
let shown = cardsIn(document)[0];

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

function describeVerdict(card) {
  const { reason, explanation } = card.dataset;
  if (!isReliable(card)) {
    const outcome = isTicked(card) ? `Rescued: you keep it, though it was judged ${reason}.` : `Dropped as ${reason}.`;
    return `${outcome} ${explanation}`;
  }
  if (isTicked(card)) return "Reliable.";
  return isChosen(card) ? "Reliable, but a filter leaves it out." : "Reliable, but you leave it out.";
}

function drawRings(card) {
  const { smoothRings, rings, mark, ringNote } = card.dataset;
  byId("shown-smooth-rings").setAttribute("d", smoothRings);
  byId("shown-rings").setAttribute("d", rings);
  byId("shown-mark").style.display = mark ? "" : "none";
  byId("shown-mark").setAttribute("transform", `translate(${mark * byId("shown-mark").dataset.span})`);
  byId("shown-mark").querySelector("text").textContent = card.querySelector("b")?.textContent ?? "";
  byId("shown-ring-note").textContent = ringNote;
}

function inspect(card) {
  shown = card;
  for (const other of cards) other.classList.toggle("shown", other === card);
  const { number } = card.dataset;
  const count = valueOf(card, "count");
  const facts = [
    `${grouped(count)} particles (${((100 * count) / particlesIn(cards)).toFixed(1)}%)`,
    count && card.querySelector("b").textContent,
    card.querySelector(".size").textContent,
    count && `mean pick score ${valueOf(card, "probability").toFixed(2)}`,
  ];
  byId("shown-number").textContent = number;
  byId("shown-facts").textContent = facts.filter(Boolean).join(" · ");
  byId("shown-verdict").textContent = describeVerdict(card);
  byId("shown-doubt").hidden = !card.classList.contains("doubtful");
  byId("shown-average").src = card.querySelector("img").src;
  drawRings(card);
  byId("shown-spectrum")?.setAttribute("href", card.dataset.spectrum);
  byId("shown-members").replaceChildren(...memberPictures(card));
  byId("shown-dots")?.setAttribute("d", byId(`dots-${number}`).getAttribute("d"));
  showGroupTicks();
}

// Tell the style sheet how much of the window's foot is covered, so that scrolling stops clear of it.
function measureCover() {
  const isSheet = getComputedStyle(panel).position === "fixed" && panel.offsetLeft === 0;
  const sheetPx = isSheet ? panel.offsetHeight : 0;
  document.documentElement.style.setProperty("--bar", `${document.querySelector("footer").offsetHeight}px`);
  document.documentElement.style.setProperty("--sheet", `${sheetPx}px`);
}

function uncover(element) {
  measureCover();
  element.scrollIntoView({ block: "nearest" });
}

function openPanel(card, origin = card) {
  inspect(card);
  markSeen([card]);
  document.body.classList.add("panel-open");
  uncover(origin);
}

function closePanel() {
  if (panel.contains(document.activeElement)) shown.querySelector(".look").focus({ preventScroll: true });
  document.body.classList.remove("panel-open");
}

function sortBy(button) {
  const { key, sign } = button.dataset;
  const byFamily = !byId("by-family") || isPressed(byId("by-family"));
  for (const other of sortButtons) other.setAttribute("aria-pressed", other === button);
  const sorted = [...cards].sort((a, b) => sign * (valueOf(a, key) - valueOf(b, key)));
  for (const card of sorted) (byFamily ? homes.get(card) : byId("all-cards")).append(card);
  for (const family of document.querySelectorAll(".family")) family.hidden = !byFamily;
}

// Each card carries its picture in every look, under a name such as data-sharp-stretched.
function showPictures() {
  const look = ["sharp", "stretched"].filter((name) => isPressed(byId(name))).join("-");
  for (const card of cards) card.querySelector("img").src = look ? card.getAttribute(`data-${look}`) : plainPictures.get(card);
  inspect(shown);
}

function rememberView() {
  const { key, sign } = sortButtons.find(isPressed).dataset;
  remembered("sessionStorage", "view", {
    key,
    sign,
    shown: shown.dataset.number,
    isOpen: document.body.classList.contains("panel-open"),
    unfolded: [...document.querySelectorAll("details[open]")].map((details) => details.id),
    focused: document.activeElement.id,
    scrollY,
    toggles: Object.fromEntries(toggles.map((toggle) => [toggle.id, isPressed(toggle)])),
  });
}

function restoreView() {
  const view = recalled("sessionStorage", "view");
  followOtherTabs();
  if (view) {
    for (const toggle of toggles) toggle.setAttribute("aria-pressed", view.toggles?.[toggle.id] ?? isPressed(toggle));
    showPictures();
    byId(`sort-${view.key}`).dataset.sign = view.sign;
    sortBy(byId(`sort-${view.key}`));
    document.body.classList.toggle("panel-open", Boolean(view.isOpen));
    for (const details of document.querySelectorAll("details")) details.open = view.unfolded?.includes(details.id);
    if (view.focused) byId(view.focused)?.focus({ preventScroll: true });
  }
  inspect(byId(`class-${view?.shown}`) ?? shown);
  measureCover();
  history.scrollRestoration = "manual"; // Firefox would scroll by the layout from before the changes above.
  if (view?.scrollY) scrollTo(0, view.scrollY);
}

for (const card of cards) card.querySelector(".look").addEventListener("click", () => openPanel(card));
for (const button of document.querySelectorAll("[data-shows]")) {
  const card = byId(`class-${button.dataset.shows}`);
  button.prepend(Object.assign(card.querySelector("img").cloneNode(), { alt: "" }));
  button.addEventListener("click", () => openPanel(card, button));
}
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).addEventListener("click", () => {
    const order = cardsIn(document);
    openPanel(order.at((order.indexOf(shown) + step) % order.length));
  });
}
for (const button of sortButtons) {
  button.addEventListener("click", () => {
    // A second click on the same key turns the order round.
    if (isPressed(button)) button.dataset.sign = -button.dataset.sign;
    sortBy(button);
  });
}
for (const toggle of toggles) {
  toggle.addEventListener("click", () => {
    toggle.setAttribute("aria-pressed", !isPressed(toggle));
    if (toggle.id === "by-family") sortBy(sortButtons.find(isPressed));
    else showPictures();
  });
}
groupTicks.set(byId("keep-shown"), () => [shown]);
byId("keep-shown").addEventListener("change", ({ target }) => tickClass(shown, target.checked));
addEventListener("choices", () => inspect(shown));
byId("close").addEventListener("click", closePanel);
addEventListener("keydown", (event) => event.key === "Escape" && closePanel());
addEventListener("pagehide", rememberView);
restoreView();
// Only the keyboard's focus scrolls a card into view. Under a pointer, it would slide away between press and release.
document.querySelector("main").addEventListener("focusin", ({ target }) => {
  if (!target.matches(":focus-visible")) return;
  if (target.matches(".look")) inspect(target.closest(".card"));
  uncover(target.closest(".card") ?? target);
});
const coverObserver = new ResizeObserver(() => requestAnimationFrame(measureCover));
for (const cover of [panel, document.querySelector("footer")]) coverObserver.observe(cover);
