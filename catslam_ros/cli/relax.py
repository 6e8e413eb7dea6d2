"""`catslam relax`."""

from pathlib import Path
from typing import Annotated

import typer


def relax(
    graph: Annotated[Path, typer.Argument(metavar="GRAPH.g2o", help="A 2D or 3D pose graph.")],
    out: Annotated[Path, typer.Option(metavar="FILE.g2o", help="Where to write the result.")],
) -> None:
    """Optimise a g2o pose graph, leaving out false closures."""
    from catslam_ros.formats.drafts import check_target
    from catslam_ros.formats.g2o import relax_g2o

    check_target(out)
    figures = relax_g2o(graph, out)
    text = "{poses} poses, {closures} closures, {left_out} left out; final error {error:.6g}"
    typer.echo(text.format(**figures))
