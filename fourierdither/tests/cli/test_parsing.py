import subprocess
import sys
from importlib import metadata

import pytest

from fourierdither._cli import build_parser
from fourierdither._cli.flags import join_pairs


def parse(line):
    return build_parser().parse_args(join_pairs(line.split()))


@pytest.mark.parametrize("command", ["", "mosaic", "combine", "inspect", "plan", "batch", "demo"])
def test_help_imports_no_heavy_library(command):
    script = (
        "import sys; from fourierdither._cli import main; status = main(sys.argv[1:]);"
        "assert status == 0 and not {'numpy', 'astropy', 'dask', 'matplotlib'} & set(sys.modules)"
    )
    words = [sys.executable, "-c", script, *command.split(), "--help"]
    assert "usage: fourierdither" in subprocess.check_output(words, text=True, timeout=60)


def test_version(cli):
    assert cli("--version") == (0, f"fourierdither {metadata.version('fourierdither')}\n", "")


@pytest.mark.parametrize(
    ("line", "subsample"),
    [
        ("--subsample 3 1.fits b.fits", 3),
        ("--subsample 1 2 1.fits b.fits", (1, 2)),
        ("--subsample 1,2 1.fits b.fits", (1, 2)),
        ("--subsample=1,2 1.fits b.fits", (1, 2)),
        ("1.fits b.fits --subsample 3 2", (3, 2)),
        ("--size 30 40 --position 5 6 1.fits b.fits", 2),
    ],
)
def test_pairs_do_not_swallow_file_names(line, subsample):
    args = parse(f"combine {line}")
    assert (args.subsample, args.files) == (subsample, ["1.fits", "b.fits"])


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        ("--hdu 0", "hdu", 0),
        ("--hdu sci,2", "hdu", ("SCI", 2)),
        ("--hdu SCI", "hdu", "SCI"),
        ("--good-flags 16,64", "good_flags", 80),
        ("--good-flags 80,16", "good_flags", 80),
        ("--good-flags -1", "good_flags", -1),
        ("--good-flags ~1,512", "good_flags", ~513),
        ("--good-flags 0", "good_flags", 0),
        ("--background -3,0.5", "background", [-3, 0.5]),
        ("--weights None", "weights", None),
        ("--no-conserve-flux", "conserve_flux", False),
        ("", "conserve_flux", None),
    ],
)
def test_values(flags, name, value):
    assert getattr(parse(f"combine a.fits {flags}"), name) == value


@pytest.mark.parametrize(
    "flags",
    [
        *("--subsample 0", "--subsample 1.5", "--subsample 1,2,3", "--hdu SCI,x", "--gain 0"),
        *("--threshold nan", "--weights match", "--max-rotation -1", "--workers 0", "--over"),
    ],
)
def test_bad_values_are_usage_errors(cli, flags):
    run = cli("combine", "a.fits", *flags.split())
    assert run.status == 2
    assert flags.split()[0] in run.err.splitlines()[-1]


def test_the_combiners_import_no_library_that_would_slow_every_start():
    # Older versions of astropy import dask themselves.
    code = "import sys, astropy.nddata; theirs = set(sys.modules); from fourierdither import *; "
    code += "print(*set(sys.modules) - theirs)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).split()
    slow = {"scipy.stats", "scipy.signal", "matplotlib", "reproject", "ccdproc", "dask.array"}
    assert not slow & set(loaded)
