"""Draw the pictures of the README and of docs/plots.md: `python docs/images/draw.py`.

The page's own examples draw its pictures, so the two cannot drift apart.
"""

import re
from io import BytesIO
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import flexjax as fj

HERE = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"```python\n(.*?)```\s*(?:!\[[^]]*\]\(images/(\S+)\))?", re.DOTALL)


def save(name: str, dpi: int) -> None:
    """Save the current figure with a palette, which makes the file a third of the size."""
    drawn = BytesIO()
    plt.savefig(drawn, dpi=dpi)
    plt.close("all")
    image = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(HERE / name, optimize=True)


def main() -> None:
    plt.switch_backend("agg")
    names: dict = {}
    for code, picture in EXAMPLE.findall((HERE.parent / "plots.md").read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            save(picture, 110)

    figure = plt.figure(figsize=(10, 2.5), layout="constrained")
    left, right = (part.add_subplot() for part in figure.subfigures(1, 2, width_ratios=[4, 5]))
    fj.plot_comparison(names["solutions"], ax=left)
    fj.plot_structure(names["problem"], names["solution"], ax=right)
    left.figure.suptitle("Which skill structure earns most?", fontweight="bold", fontsize=11)
    right.figure.suptitle(
        "Its best capacities, and who serves what", fontweight="bold", fontsize=11
    )
    save("plan.png", 160)


if __name__ == "__main__":
    main()
