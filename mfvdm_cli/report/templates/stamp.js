// Watching the stamp in a folder of classes. It is a script, because a page on a local disk may load nothing else.
const POLL_MS = 1000;

// `onStamp(stamp, folder)` hears what the folder holds. `onMissing(wasSeen)` hears that there is no stamp: a run
// is replacing the classes, or has done so, or else this page is a copy that lies elsewhere.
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
      else addEventListener("focus", look, { once: true }); // A copy would ask in vain for ever.
    };
    document.head.append(script);
  }

  look();
}
