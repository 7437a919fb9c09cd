# shellcheck shell=bash disable=SC2034
# What ./dev needs, by Debian's package names, and how it gets them. ./dev sources this file.

os_release() {
  sed -n "s/^$1=//p" "${OS_RELEASE:-/etc/os-release}" 2>/dev/null | tr -d '"' || true
}

# Empty on any system but the two on which ./dev installs packages.
debian=
case $(os_release ID)-$(os_release VERSION_ID) in
  debian-12) debian=12 boost=libboost1.81-dev clang=-14 promtool=prometheus ;;
  debian-13) debian=13 boost=libboost-dev clang=-19 promtool=promtool ;;
  *) boost=libboost-dev clang='' promtool=promtool ;;
esac

build_packages=(build-essential ca-certificates ccache cmake ninja-build pkg-config "$boost" libcctz-dev libcli11-dev
  libcurl4-openssl-dev libdtl-dev libexpected-dev libfmt-dev libjemalloc-dev libmd4c-dev libmd4c-html0-dev libre2-dev
  libspdlog-dev libsqlite3-dev libsqlitecpp-dev libssl-dev libsystemd-dev libvalijson-dev libyaml-cpp-dev
  nlohmann-json3-dev prometheus-cpp-dev tzdata zlib1g-dev)
unit_packages=(libgmock-dev libgtest-dev librapidcheck-dev)
deb_packages=(dpkg-dev file)
lint_packages=("clang$clang" "clang-format$clang" "clang-tidy$clang" "clang-tools$clang" shellcheck)
peer_packages=(chromium fonts-dejavu-core glewlwyd lintian nginx-light openssl prometheus "$promtool"
  prometheus-alertmanager shellcheck socat sqlite3 systemd tinyproxy-bin)

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

has_program() {
  PATH=$PATH:/usr/sbin command -v "$1" >/dev/null
}

# The program by which a package can be found on any system. CMake looks for the libraries.
program_of() {
  case $1 in
    build-essential) echo "${CXX:-c++}" ;;
    clang-tools) echo clang-scan-deps ;;
    dpkg-dev) echo dpkg-shlibdeps ;;
    iproute2) echo ip ;;
    nginx-light) echo nginx ;;
    ninja-build) echo ninja ;;
    nodejs) echo node ;;
    systemd) echo systemd-analyze ;;
    tinyproxy-bin) echo tinyproxy ;;
    *-dev | ca-certificates | ccache | fonts-* | tzdata) ;;
    *) echo "$1" ;;
  esac
}

installs_nothing="This is not Debian 12 or 13, so ./dev installs no packages."

require_programs() {
  local package program missing=()
  for package in "$@"; do
    program=$(program_of "$package")
    [[ -z $program ]] || has_program "$program" || missing+=("$program")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "$installs_nothing These programs are missing: ${missing[*]}" >&2
  echo "Install your system's equivalents of these Debian packages, and run it again: $*" >&2
  exit 2
}

# For when CMake fails, which on another system mostly means that a library is missing.
explain_libraries() {
  [[ -n $debian ]] && return
  echo "$installs_nothing It needs GCC 12, CMake 3.25, Boost 1.81 and libcurl 7.87, or later ones." >&2
  echo "Install your system's equivalents of these Debian packages, and run it again: ${build_packages[*]}" >&2
  echo "The tests also need: ${unit_packages[*]}" >&2
}

install_packages() {
  if [[ -z $debian ]]; then
    require_programs "$@"
    return
  fi
  local package missing=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0
  echo "Installing with apt: ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

install_modules() {
  [[ $1/node_modules/.package-lock.json -nt $1/package-lock.json ]] && return
  echo "Installing with npm, into $1/node_modules: what $1/package-lock.json lists"
  npm ci --prefix "$1" --no-audit --no-fund --no-update-notifier --loglevel=error
}

# Installs into a folder of the build, and puts its programs first on the PATH.
use_conda_forge() {
  local prefix=$PWD/$1
  shift
  if [[ $(cat "$prefix/asked-for" 2>/dev/null) != "$*" ]]; then
    echo "Installing from conda-forge, into $prefix: $*"
    rm -rf "$prefix"
    micromamba create -y -q -p "$prefix" --override-channels -c conda-forge "$@"
    echo "$*" >"$prefix/asked-for"
  fi
  PATH=$prefix/bin:$PATH
}

has_recent_node() {
  has_program npm && printf '%s\n' 20.19 "$(node -p process.versions.node)" | sort --version-sort --check=quiet
}

# The peers need Node 20.19, and Debian 12 has 18. Without micromamba, Debian's npm fetches a newer one.
prepare_node() {
  if ! has_recent_node && has_program micromamba; then
    use_conda_forge build/node nodejs=22
  elif ! has_program npm; then
    install_packages nodejs npm
  fi
  if ! has_recent_node; then
    install_modules tests/node
    PATH=$PWD/tests/node/node_modules/node/bin:$PATH
  fi
  install_modules tests
}
