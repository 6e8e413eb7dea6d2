"""`catslam label train` and `catslam label apply`."""

import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from catslam_ros.cli import options
from catslam_ros.errors import CatslamError
from catslam_ros.formats.drafts import check_target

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
    options.check_new(out)
    check_target(out)

    from catslam_ros.mapping.labels import training
    from catslam_ros.mapping.labels.model import labels_of
    from catslam_ros.runtime.resources import use_one_thread
    from catslam_ros.sources.datasets.labelled import cloud_files, read_classes, read_example
    from catslam_ros.storage.label_file import write_label_model

    use_one_thread()
    wanted = read_classes(classes)
    files = [file for path in paths for file in cloud_files(path)]
    read = map(read_example, options.with_progress(files, len(files), "Describing clouds"))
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
    if path.is_file():
        options.check_suffix(out, ".ply")
    if out.resolve() == path.resolve():
        raise CatslamError(f"{out} is the input itself; choose another name")

    from catslam_ros.offline.export import export_labels
    from catslam_ros.runtime.resources import use_one_thread

    use_one_thread()
    for line in export_labels(path, model_file, out):
        typer.echo(line)
