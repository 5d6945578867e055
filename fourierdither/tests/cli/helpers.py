"""What the tests of several commands share."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData

from fourierdither._cli import compiling

COMMAND = [sys.executable, "-m", "fourierdither"]
INNER = np.s_[24:-24, 24:-24]


def write_frames(frames, stem, **cards):
    """Write each frame as ccdproc would, and return the names."""
    names = [f"{stem}{index}.fits" for index in range(len(frames))]
    Path(stem).parent.mkdir(exist_ok=True)
    for frame, name in zip(frames, names, strict=True):
        hdus = frame.to_hdu()
        hdus[0].header.update(cards)
        hdus.writeto(name)
    return names


def write_chips(fields, stem):
    """Write files in Hubble's layout, with a chip for each field, and return the names."""
    names = []
    for index, frames in enumerate(zip(*(field.frames for field in fields), strict=True)):
        hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"EXPTIME": 100.0}))])
        for version, frame in enumerate(frames, start=1):
            header = frame.wcs.to_header()
            header["BUNIT"] = "ELECTRONS"
            hdus.append(fits.ImageHDU(frame.data, header, name="SCI", ver=version))
            hdus.append(fits.ImageHDU(frame.uncertainty.array**0.5, name="ERR", ver=version))
        names.append(f"{stem}{index}.fits")
        hdus.writeto(names[-1])
    return names


def chi(path, field):
    """Return the rms of (file - truth) / reported sigma, away from the edges."""
    image = CCDData.read(path)
    return np.mean(((image.data - field.truth(image)) ** 2 / image.uncertainty.array)[INNER]) ** 0.5


def without_note(err):
    """Drop the note on compiling, which comes in whichever test first needs a loop."""
    return err.replace(compiling.NOTES[True] + "\n", "", 1)


def listing(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def assert_refused(run, *phrases):
    """Check for status 1 and a single line on stderr that holds each phrase."""
    assert run.status == 1
    (line,) = run.err.splitlines()
    assert line.startswith("error: ")
    for phrase in phrases:
        assert phrase in line


def wait_for(condition, seconds=120):
    """Return the first true value of ``condition()``."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return value


def stop(process):
    process.kill()
    process.communicate()


def start(words, **keywords):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([str(word) for word in words], **pipes | keywords)


def through_colour_filters(frames):
    """Return copies of frames whose red pixels are dimmer than the rest."""
    frames = [frame.copy() for frame in frames]
    for frame in frames:
        frame.data[::2, ::2] *= 0.7
    return frames
