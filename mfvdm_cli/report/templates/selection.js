// Turns the ticks into the summary of what is dropped, and into the command that keeps the rest.

function showCommand() {
  const kept = cards.filter(isTicked);
  const share = percent(particlesIn(kept) / particlesIn(cards));
  const command = byId("command");
  // Each word is a block of its own, or a line could break between the dashes of an option.
  const words = kept.length ? `${command.dataset.start} ${asRanges(kept)}`.split(/( )/) : [];
  command.replaceChildren(...words.map((word) => (word === " " ? word : Object.assign(document.createElement("span"), { textContent: word }))));
  command.scrollTop = command.scrollHeight; // If it is too long for the bar, its end is the part that changes.
  byId("kept").textContent = kept.length
    ? `To keep ${kept.length} of ${cards.length} classes (${grouped(particlesIn(kept))} particles, ${share}), ` +
      "run this where you ran mfvdm:"
    : "Tick the classes to keep, and the command appears here.";
  byId("copy").disabled = !kept.length;
  byId("copy").textContent = "Copy";
}

// Return the cards that a line of the summary, or a part of its bar, stands for.
function cardsOfPart({ dataset }) {
  const filled = cards.filter(isFilled);
  if (dataset.part === "kept") return filled.filter(isTicked);
  if (dataset.part === "rescued") return filled.filter((card) => isTicked(card) && !isReliable(card));
  if (dataset.part === "left-out") return filled.filter((card) => !isTicked(card) && isReliable(card));
  return filled.filter((card) => !isTicked(card) && card.dataset.reason === dataset.reason);
}

function showSummary() {
  const galleryTop = byId("gallery").getBoundingClientRect().top;
  for (const part of document.querySelectorAll("#summary [data-part]")) {
    const own = cardsOfPart(part);
    part.hidden = !own.length;
    if (part.matches(".split i")) {
      part.style.flexGrow = particlesIn(own);
    } else if (own.length) {
      part.querySelector(".share").textContent = percent(particlesIn(own) / particlesIn(cards));
      part.querySelector(".faint").textContent = `(${counted(particlesIn(own), "particle", "particles")} in ${namedClasses(own)}).`;
    }
  }
  // The summary gains and loses lines, which must not move the next tick away from under the pointer.
  scrollBy(0, byId("gallery").getBoundingClientRect().top - galleryTop);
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

addEventListener("choices", showCommand);
addEventListener("choices", showSummary);
byId("copy").addEventListener("click", copyCommand);
addEventListener("keydown", (event) => {
  const isPlain = !(event.ctrlKey || event.metaKey || event.altKey);
  if (event.key === "c" && isPlain && event.target.type !== "number") byId("copy").click();
});
