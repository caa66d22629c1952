# Sourced by `start` and `test`: makes .venv and installs what is missing.

# What Qt and OpenGL need on Debian and Ubuntu.
WINDOW_PACKAGES="libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libglib2.0-0 libfontconfig1
  libdbus-1-3 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
  libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 libxcb-xkb1 fonts-dejavu-core"

install_system_packages() {
  command -v dpkg-query > /dev/null || return 0
  local missing="" package as_root=""
  for package in "$@"; do
    # Newer releases add t64 to the names of some libraries.
    { dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2> /dev/null || true; } |
      grep "ok installed" > /dev/null || missing="$missing $package"
  done
  [ -n "$missing" ] || return 0
  [ "$(id -u)" = 0 ] || as_root="sudo -n"
  echo "Installing system libraries:$missing" >&2
  $as_root apt-get update -qq || true
  if ! $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing > /dev/null; then
    echo "System libraries are missing. Run this, and then try again:" >&2
    echo "  sudo apt-get install$missing" >&2
    return 1
  fi
}

find_python() {
  local python
  for python in python3 python3.11 python3.12 python3.13 python; do
    if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2> /dev/null; then
      echo "$python"
      return
    fi
  done
  echo "Python 3.11 or later is needed. Get it from https://www.python.org/downloads/" >&2
  return 1
}

install_python_packages() {
  local venv="$ROOT/.venv" python
  cmp -s "$ROOT/pyproject.toml" "$venv/installed.toml" && return 0
  echo "Installing into $venv. The first time takes a few minutes." >&2
  if [ ! -x "$venv/bin/pip" ]; then
    python=$(find_python)
    "$python" -m venv "$venv"
  fi
  # On its own and first, so that no other package draws in a different torch.
  "$venv/bin/pip" install --quiet torch==2.13.0
  "$venv/bin/pip" install --quiet --editable "$ROOT[dev]"
  "$venv/bin/python" -m compileall -q "$ROOT/src"
  cp "$ROOT/pyproject.toml" "$venv/installed.toml"
}
