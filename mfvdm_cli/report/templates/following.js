// Keeping the page true to its folder: it reloads after an update, and warns beside the command after another run.
const pageData = document.body.dataset;
const isLive = pageData.live === "true";
const REPLACED = "This page is out of date: its folder has been run again, so mfvdm will refuse this command.";
const GONE = "This page may be out of date: its folder is being run again, or has lost these results.";
const NEWER = "There are newer results. Copy the command before you reload this page.";
let shownMaps = null;

function warnBesideCommand(warning) {
  byId("stale").hidden = !warning;
  if (byId("stale-text").textContent !== warning) byId("stale-text").textContent = warning;
}

function sayWhetherFollowing(isFollowing) {
  if (!isLive) return;
  byId("following").textContent = isFollowing
    ? "this page follows its folder's updates"
    : "this page no longer follows its folder, whose classes may have changed: reload it";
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
  // A session that starts again is followed too, unless the user has chosen among these classes.
  const isUntouchedSession = isLive && folder.isLive && !Object.keys(choices.values).length;
  if (isSameRun || isUntouchedSession) reloadFor(stamp);
}

function missStamp(wasSeen) {
  sayWhetherFollowing(false);
  if (wasSeen) warnBesideCommand(GONE);
}

byId("reload").addEventListener("click", () => location.reload());
watchStamp(pageData.stampFile, followStamp, missStamp);
