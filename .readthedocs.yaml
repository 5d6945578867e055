version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.13"
  commands:
    - git fetch --unshallow || true  # the version comes from the tags
    - python -m pip install tox
    - python -m tox -e docs -- -D disable_intersphinx=0
    - mkdir -p "$READTHEDOCS_OUTPUT" && cp -r docs/_build/html "$READTHEDOCS_OUTPUT/html"
