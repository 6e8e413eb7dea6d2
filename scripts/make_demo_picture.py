"""Make docs/demo.png from the report that `./run demo` wrote. It needs `chromium`.

./run python scripts/make_demo_picture.py [out/demo]
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageChops

PICTURE = Path(__file__).parents[1] / "docs" / "demo.png"
WIDTH_PX, MARGIN_PX = 1200, 14
FLAGS = "--headless --disable-gpu --disable-background-networking --disable-component-update"
LAYOUT = """<script>{
const all = (selector) => [...document.querySelectorAll(selector)];
const [wheels, before, after] = all(".pair figure"), [marks, keys] = all(".legend");
const figure = (name) => all("dt").find((dt) => dt.textContent === name).nextSibling.textContent;
const title = all("h2")[0], pair = wheels.parentNode, card = all(".card.stereo")[1];
const player = part("trail").ownerSVGElement, legends = document.createElement("div");
title.textContent = `Simulated robot: ${figure("travelled")}, ${figure("closures")} loop closures`;
title.style = "margin-bottom: 8px";
wheels.firstChild.textContent = "Wheel odometry alone";
after.firstChild.textContent = "Stereo odometry, loops closed";
before.firstChild.textContent = `Particles gathering at keyframe ${drive.opening}`;
player.setAttribute("viewBox", "300 0 560 476");
before.lastChild.replaceWith(player);
pair.append(before);
legends.style = "display:grid; grid-template-columns:2fr 1fr; align-items:start; margin:0 0 14px";
legends.append(marks, keys);
document.body.replaceChildren(title, pair, legends, card);
document.documentElement.style = "background: white; overflow: hidden";
document.body.style = "background: white; padding: 14px 10px";
}</script>"""


def main(run: Path) -> None:
    # The report's policy allows no script but its own.
    page = re.sub("<meta http-equiv.*", "", (run / "report.html").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        source, shot = Path(folder, "page.html"), Path(folder, "shot.png")
        source.write_text(page + LAYOUT, "utf-8")
        flags = [*FLAGS.split(), f"--user-data-dir={folder}", f"--window-size={WIDTH_PX},1000"]
        flags += ["--log-level=3", *["--no-sandbox"] * (not os.geteuid())]
        subprocess.run(["chromium", *flags, f"--screenshot={shot}", source.as_uri()], check=True)
        image = Image.open(shot).convert("RGB")
    bottom = ImageChops.invert(image).getbbox()[3] + MARGIN_PX
    image = image.crop((0, 0, WIDTH_PX, bottom)).quantize(
        method=Image.Quantize.MAXCOVERAGE, kmeans=2
    )
    image.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out/demo"))
