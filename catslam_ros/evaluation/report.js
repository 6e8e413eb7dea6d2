"use strict";
// Draws one stop of the drive at a time. report_player.py describes the data.
const STOP_MS = 100;
const part = (id) => document.getElementById(id);
const drive = JSON.parse(part("drive").textContent);
const slider = part("slider");
const last = drive.stops.length - 1;
let timer = null;

function place(mark, pose) {
  mark.style.display = pose ? "" : "none";
  if (pose) mark.setAttribute("transform", `translate(${pose[0]} ${pose[1]}) rotate(${pose[2]})`);
}

function arrowheads(encoded) {
  const rows = new DataView(Uint8Array.from(atob(encoded), (c) => c.charCodeAt(0)).buffer);
  return Array.from({ length: rows.byteLength / 8 }, (_, row) => {
    const [x, y, degrees, signed] = [0, 2, 4, 6].map(
      (offset) => rows.getInt16(8 * row + offset, true) / drive.subpixels,
    );
    const size = Math.abs(signed);
    const mark = document.createElementNS("http://www.w3.org/2000/svg", "path");
    mark.setAttribute("d", `M${1.4 * size},0L${-size},${0.8 * size}V${-0.8 * size}Z`);
    mark.setAttribute("class", signed < 0 ? "flipped" : "same");
    place(mark, [x, y, signed < 0 ? degrees + 180 : degrees]);
    return mark;
  });
}

// Bowed and ending in a ring, because relaxation leaves its two ends almost on one another.
function closureLine([x, y], [toX, toY]) {
  const bow = Math.min(60, Math.hypot(toX - x, toY - y) / 4);
  const ring = "m-18,0a18,18 0 1 0 36,0a18,18 0 1 0 -36,0";
  return `M${x},${y}Q${(x + toX) / 2},${(y + toY) / 2 - bow} ${toX},${toY}${ring}`;
}

function show(index) {
  slider.value = index; // The slider keeps it in range.
  const stop = drive.stops[slider.valueAsNumber];
  part("trail").setAttribute("d", drive.route.slice(0, stop.trail));
  part("particles").replaceChildren(...arrowheads(stop.particles ?? ""));
  part("closure").setAttribute("d", stop.match ? closureLine(stop.robot, stop.match) : "");
  part("closure").setAttribute("class", `link ${stop.style ?? ""}`);
  place(part("robot"), stop.robot);
  place(part("guess"), stop.guess);
  part("caption").textContent = stop.caption;
  slider.setAttribute("aria-valuetext", stop.caption);
}

function pause() {
  clearInterval(timer);
  timer = null;
  part("play").textContent = "Play";
}

function play() {
  if (slider.valueAsNumber === last) show(0);
  part("play").textContent = "Pause";
  timer = setInterval(() => {
    show(slider.valueAsNumber + 1);
    if (slider.valueAsNumber === last) pause();
  }, STOP_MS);
}

function step(by) {
  pause();
  show(slider.valueAsNumber + by);
}

slider.max = last;
slider.addEventListener("input", () => step(0));
part("back").addEventListener("click", () => step(-1));
part("next").addEventListener("click", () => step(1));
part("play").addEventListener("click", () => (timer === null ? play() : pause()));
document.addEventListener("keydown", (event) => {
  const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (!by || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  step(by);
});
show(drive.opening);
