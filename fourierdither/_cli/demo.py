"""Combine a simulated field."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    raise NotImplementedError
