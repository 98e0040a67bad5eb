# Sourced by a script that has set `version`, a Python's. It leaves that script in a temporary
# folder, `scratch`, with `checkout`, `uv` and `python` set; or ends it, if there is no such Python.
checkout=$(cd "$(dirname "$0")/.." && pwd)

unset VIRTUAL_ENV PYTHONPATH
# A version manager's shim for uv may work only inside the checkout.
uv=$(uv run --no-project printenv UV)
if prefix=$(pyenv prefix "$version" 2>/dev/null); then
  PATH=$PATH:$prefix/bin # pyenv hides the versions that are not selected
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"$uv" --version
if ! python=$("$uv" python find --system "$version" 2>/dev/null); then
  echo "Skipped: there is no Python $version here. 'uv python install $version' fetches it."
  exit 0
fi
