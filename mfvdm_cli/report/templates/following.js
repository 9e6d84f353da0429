// Keeps the page in step with its folder. It reloads after an update, and warns beside the command after another run.
const pageData = document.body.dataset;
const isLive = pageData.live === "true";
const REPLACED = "This page is out of date: its folder has been run again, so mfvdm will refuse this command.";
const GONE = "This page may be out of date: its folder is being run again, or no longer holds these results.";
const NEWER = "There are newer results. Copy the command before you reload this page.";
let shownMaps = null;

function warnBesideCommand(warning) {
  byId("stale").hidden = !warning;
  if (byId("stale-text").textContent !== warning) byId("stale-text").textContent = warning;
}

function sayWhetherFollowing(isFollowing) {
  if (!isLive) return;
  byId("following").textContent = isFollowing
    ? "this page reloads itself after each update"
    : "this page no longer follows the updates, and the classes may have changed, so reload it";
}

// This reloads once for each stamp, since a page that was copied can lie beside another page's stamp.
function reloadFor(stamp) {
  const isSafe = choicesAreSafe || !Object.keys(choices.values).length;
  if (isSafe && stamp !== recalled("sessionStorage", "stamp") && remembered("sessionStorage", "stamp", stamp)) {
    location.reload();
  }
}

function followStamp(stamp, folder = {}) {
  const isSameRun = folder.runId === pageData.runId;
  sayWhetherFollowing(isSameRun);
  if (stamp === pageData.stamp) {
    warnBesideCommand("");
    if (folder.maps !== shownMaps) byId("maps").innerHTML = shownMaps = folder.maps;
    return;
  }
  warnBesideCommand(isSameRun ? NEWER : REPLACED);
  // If a live classification starts afresh, the page reloads too, unless the user has chosen among these classes.
  const isUntouchedSession = isLive && folder.isLive && !Object.keys(choices.values).length;
  if (isSameRun || isUntouchedSession) reloadFor(stamp);
}

function missStamp(wasSeen) {
  sayWhetherFollowing(false);
  if (wasSeen) warnBesideCommand(GONE);
}

byId("reload").addEventListener("click", () => location.reload());
watchStamp(pageData.stampFile, followStamp, missStamp);
