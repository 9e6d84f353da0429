// Draws the yield of the ticked classes: a dot for each micrograph, a line through bins of defocus, and a list of the
// worst micrographs. The data come from yield_section.py.
const yieldData = JSON.parse(byId("yield-data").textContent);
const yieldFigures = [...document.querySelectorAll("#yield figure")];
const badMicrographs = new Map(yieldData.bad.map((micrograph, place) => [micrograph, yieldData.faults[place]]));
// The list names this many of the lowest yields, and up to this many bad micrographs.
const LOWEST_NAMED = 5;
const BAD_NAMED = 50;
const FAULT_WORDS = { yield: "bad", defocus: "bad defocus", blur: "blurred" };
let keptPicks = []; // There is one count for each micrograph.

// Return the class number of every pick, micrograph by micrograph.
async function unpackClassNumbers() {
  const bytes = Uint8Array.from(atob(yieldData.classNumbers), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint16Array(await new Response(stream).arrayBuffer());
}

const yieldOf = (micrograph) => keptPicks[micrograph] / yieldData.picks[micrograph];
const keptOf = (micrograph) => `${grouped(keptPicks[micrograph])} of ${grouped(yieldData.picks[micrograph])} kept`;
const describeMicrograph = (micrograph) => `${yieldData.names[micrograph]}: ${keptOf(micrograph)}, ${percent(yieldOf(micrograph))}`;
const heightOf = (share) => Math.round(yieldData.side * (1 - share));

function countKeptPicks(classNumbers, isNumberKept) {
  let start = 0;
  return yieldData.picks.map((picks) => {
    const own = classNumbers.subarray(start, start + picks);
    start += picks;
    return own.reduce((sum, number) => sum + isNumberKept[number], 0);
  });
}

function drawYieldChart(figure, { dots, bins }, isNumberKept) {
  const marks = dots.map((x, micrograph) => `M${x} ${heightOf(yieldOf(micrograph))}h0`);
  figure.querySelector(".dots").setAttribute("d", marks.filter((_, micrograph) => !badMicrographs.has(micrograph)).join(""));
  figure.querySelector(".dots.bad").setAttribute("d", yieldData.bad.map((micrograph) => marks[micrograph]).join(""));
  const corners = bins.map((x, bin) => {
    const counts = yieldData.binCounts[bin];
    const kept = counts.reduce((sum, count, number) => sum + count * isNumberKept[number], 0);
    return `${x} ${heightOf(kept / counts.reduce((sum, count) => sum + count))}`;
  });
  figure.querySelector(".trend").setAttribute("d", corners.length ? `M${corners.join(" ")}` : "");
  nameDot(figure, dots, null);
}

function nameDot(figure, dots, micrograph) {
  const isNamed = micrograph !== null;
  figure.querySelector(".pointed").setAttribute("d", isNamed ? `M${dots[micrograph]} ${heightOf(yieldOf(micrograph))}h0` : "");
  figure.querySelector("output").textContent = isNamed ? describeMicrograph(micrograph) : "Point at a dot to see its micrograph's name.";
}

// The nearest dot is named, since a dot is too small for a finger to hit.
function nameNearestDot(figure, dots, { clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(figure.querySelector("svg").getScreenCTM().inverse());
  const distances = dots.map((place, micrograph) => Math.hypot(place - x, heightOf(yieldOf(micrograph)) - y));
  nameDot(figure, dots, distances.reduce((best, distance, micrograph) => (distance < distances[best] ? micrograph : best), 0));
}

function listWorstMicrographs(table) {
  const worstFirst = [...keptPicks.keys()].sort((a, b) => yieldOf(a) - yieldOf(b) || yieldData.picks[b] - yieldData.picks[a]);
  const named = new Set([
    ...worstFirst.slice(0, LOWEST_NAMED),
    ...worstFirst.filter((micrograph) => badMicrographs.has(micrograph)).slice(0, BAD_NAMED),
  ]);
  table.tBodies[0].replaceChildren();
  for (const micrograph of named) {
    const row = table.tBodies[0].insertRow();
    const mark = FAULT_WORDS[badMicrographs.get(micrograph)] ?? "";
    for (const text of [yieldData.names[micrograph], keptOf(micrograph), percent(yieldOf(micrograph)), mark]) {
      row.insertCell().textContent = text;
    }
  }
}

function showYield(classNumbers) {
  // Number 0 is that of the images that were set aside.
  const isNumberKept = [0, ...cards.map((card) => Number(isTicked(card)))];
  keptPicks = countKeptPicks(classNumbers, isNumberKept);
  byId("yield-share").textContent = percent(keptPicks.reduce((sum, kept) => sum + kept) / classNumbers.length);
  yieldFigures.forEach((figure, place) => drawYieldChart(figure, yieldData.charts[place], isNumberKept));
  if (byId("worst-micrographs")) listWorstMicrographs(byId("worst-micrographs"));
}

unpackClassNumbers().then((classNumbers) => {
  showYield(classNumbers);
  addEventListener("choices", () => showYield(classNumbers));
  yieldFigures.forEach((figure, place) => {
    for (const type of ["pointerdown", "pointermove"]) {
      figure.querySelector("svg").addEventListener(type, (event) => nameNearestDot(figure, yieldData.charts[place].dots, event));
    }
  });
});
