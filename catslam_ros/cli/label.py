"""`catslam label train` and `catslam label apply`."""

import shlex
from contextlib import closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catslam_ros.cli import export
from catslam_ros.cli.options import check_new, with_progress
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target, is_database

if TYPE_CHECKING:
    from catslam_ros.mapping.labels.model import LabelModel
    from catslam_ros.mapping.map_cloud import MapCloud

app = typer.Typer(
    help="Label points as road, wall, vehicle and so on.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def train(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Labelled scans, PLY files, or their folders."),
    ],
    classes: Annotated[
        str, typer.Option(metavar="NAME", help="`semantickitti`, `paper`, or a YAML file.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.catlabels", help="A new file to write.")],
) -> None:
    """Learn a model from labelled points."""
    if not find_spec("sklearn"):
        raise CatslamError("training needs scikit-learn; pip install '.[labels]' in the source")
    check_new(out)
    check_target(out)

    from catslam_ros.mapping.labels import training
    from catslam_ros.mapping.labels.classes import labels_of
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.sources.datasets.labelled import cloud_files, read_classes, read_example
    from catslam_ros.storage.label_file import write_label_model

    use_one_thread()
    wanted, files = read_classes(classes), [file for path in paths for file in cloud_files(path)]
    read = map(read_example, with_progress(files, len(files), "Describing clouds"))
    model = training.train(((cloud, labels_of(ids, wanted)) for cloud, ids in read), wanted)
    write_label_model(out, model)
    typer.echo(f"Learnt {', '.join(model.names)}. Use `catslam label apply`, or:")
    typer.echo(f"  --set mapping.label_model={shlex.quote(str(out))}")


@app.command()
def apply(
    path: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="A .bin scan, a PLY file, their folder, or a map."),
    ],
    model_file: Annotated[
        Path, typer.Option("--model", metavar="FILE.catlabels", help="From `catslam label train`.")
    ],
    out: Annotated[Path, typer.Option(metavar="F.ply", help="For a folder of clouds, a folder.")],
) -> None:
    """Write a cloud with each point's label, and its class's colour."""
    if path.is_dir() and out.is_file():
        raise CatslamError(f"{path} is a folder and {out} is a file; give a folder as --out")
    if path.is_file() and out.suffix.lower() != ".ply":
        raise CatslamError(f"{out} would be in another format than it says; end it in .ply")
    if out.resolve() == path.resolve():
        raise CatslamError(f"{out} is the input itself; choose another name")

    import numpy as np

    from catslam_ros.mapping.map_cloud import place
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.sources.datasets.labelled import cloud_files, read_cloud
    from catslam_ros.storage.label_file import read_label_model

    use_one_thread()
    model = read_label_model(model_file)
    if path.is_file() and (path.suffix.lower() == ".catslam" or is_database(path)):
        check_target(out, path, model_file)
        _write(path, out, _map_cloud(path, model), model)
        return
    targets = {f: out / f"{f.stem}.ply" if path.is_dir() else out for f in cloud_files(path)}
    inputs = {file.resolve(): file for file in targets}
    for target in targets.values():
        check_target(target, inputs.get(target.resolve()), model_file)
    for file, target in targets.items():
        _write(file, target, place(np.eye(4), model.labelled(read_cloud(file))), model)


def _map_cloud(path: Path, model: "LabelModel") -> "MapCloud":
    from catslam_ros.mapping.map_cloud import CloudBuilder, place
    from catslam_ros.offline import products
    from catslam_ros.storage.map_reader import MapReader

    builder = CloudBuilder(export.MAX_POINTS)
    with closing(MapReader(path)) as saved:
        saved.check_sound()
        everywhere = products.relaxed_places(saved)
        places = export.joined_places(everywhere, saved.closures())
        for map_from_base, cloud in export.clouds_of(saved, places):
            builder.add(place(map_from_base, model.labelled(cloud)))
    if not (whole := builder.cloud()):
        raise CatslamError(export.UNJOINED)
    return whole


def _write(source: Path, path: Path, cloud: "MapCloud", model: "LabelModel") -> None:
    import numpy as np

    from catslam_ros.formats.ply import write_ply
    from catslam_ros.mapping.labels.model import MIN_POINTS
    from catslam_ros.mapping.map_cloud import UNSEEN_GREY

    if not cloud.labels.any():
        raise CatslamError(
            f"{source} has too little to label; give clouds of {MIN_POINTS} points or more"
        )
    palette = np.vstack([np.full(3, UNSEEN_GREY, np.uint8), model.colours])
    write_ply(path, replace(cloud, colours=palette[cloud.labels], seen=cloud.labels > 0))
    shares = np.bincount(cloud.labels, minlength=len(palette)) / len(cloud)
    parts = (f"{n} {name} {shares[n]:.0%}" for n, name in enumerate(model.names, 1))
    typer.echo(f"{path}: {len(cloud):,} points; {', '.join(parts)}")
