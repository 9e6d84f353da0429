// Watches report.stamp.js in a folder of classes (see stamps.py). The stamp is a script, because a page on a local
// disk may load no other kind of data.
const POLL_MS = 1000;

// `onStamp(stamp, folder)` is told what the folder holds. `onMissing(wasSeen)` is called if there is no stamp. Then a
// run is replacing the classes, or has done so, or else this page is a copy that lies elsewhere.
function watchStamp(file, onStamp, onMissing) {
  let wasSeen = false;
  window.latestStamp = onStamp;

  function look() {
    const script = document.createElement("script");
    script.src = `${file}?${Date.now()}`;
    script.onload = script.onerror = (event) => {
      script.remove();
      if (event.type === "load") wasSeen = true;
      else onMissing(wasSeen);
      if (wasSeen) setTimeout(look, POLL_MS);
      else addEventListener("focus", look, { once: true }); // A copy would otherwise poll in vain for ever.
    };
    document.head.append(script);
  }

  look();
}
