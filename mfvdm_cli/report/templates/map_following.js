// Says that the map is out of date, as soon as the classes that it was made from have been replaced or updated.
const notice = document.createElement("p");
Object.assign(notice, { className: "notice", id: "outdated", role: "alert", textContent: document.body.dataset.outdated });

function showWhetherOutdated(isOutdated) {
  if (!isOutdated) notice.remove();
  else if (!document.getElementById("outdated")) document.querySelector("header").after(notice);
}

watchStamp(
  document.body.dataset.stampFile,
  (_, folder) => showWhetherOutdated(folder?.classes !== document.body.dataset.classes),
  (wasSeen) => showWhetherOutdated(wasSeen),
);
