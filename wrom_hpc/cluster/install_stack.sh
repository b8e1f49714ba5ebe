#!/usr/bin/env bash
# Install the pinned Firedrake, PETSc and SLEPc into the environment of a Python interpreter.
#
#   install_stack.sh PYTHON       build what the cache lacks, then install it for PYTHON
#   install_stack.sh --cache-dir  print the cache folder
#
# Libraries and wheels are built once into the cache. Each step leaves a stamp, so an
# interrupted build carries on where it stopped. All messages go to standard error.
set -euo pipefail

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
SYSTEM_PACKAGES=(
    build-essential gfortran flex bison pkg-config ninja-build zlib1g-dev libopenmpi-dev
    openmpi-bin libopenblas-dev libhdf5-openmpi-dev libhwloc-dev libmumps-dev
    libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev
)

cache=${WROM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/wrom-hpc}/firedrake-$FIREDRAKE_VERSION
if [ "${1:?usage: install_stack.sh PYTHON}" = --cache-dir ]; then
    echo "$cache"
    exit
fi
python=$1
abi=$("$python" -c 'import sys; print(sys.implementation.cache_tag)')
builder=$cache/builder-$abi
wheels=$cache/wheels-$abi
log=$cache/install.log
export PETSC_DIR=$cache/petsc SLEPC_DIR=$cache/slepc
unset PETSC_ARCH PYTHONPATH
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi

say() { echo "wrom-hpc: $*" >&2; }

# logged DESCRIPTION FUNCTION: run FUNCTION with its output in the log.
logged() {
    say "$1"
    echo "=== $(date '+%F %T') $1" >>"$log"
    # Not `( ... ) || ...`: bash would switch `set -e` off inside the subshell.
    set +e
    (set -e; "$2") >>"$log" 2>&1 </dev/null
    local status=$?
    set -e
    if [ $status -ne 0 ]; then
        tail -n 20 "$log" >&2
        say "that step failed; the full log is $log. Run the same command to carry on."
        exit 1
    fi
}

# once STAMP DESCRIPTION FUNCTION
once() {
    [ -e "$cache/done/$1" ] && return
    logged "$2" "$3"
    touch "$cache/done/$1"
}

install_system_packages() {
    $elevate apt-get update
    $elevate env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
}

make_builder() {
    "$python" -m venv --clear "$builder"
    "$builder/bin/pip" install --upgrade pip setuptools wheel cython numpy pkgconfig pybind11 mpi4py
}

# unpack NAME: enter a fresh source tree. PyPI's source packages hold the whole library.
unpack() {
    rm -rf "$cache/source"
    mkdir "$cache/source"
    cd "$cache/source"
    "$builder/bin/pip" download --no-deps --no-build-isolation --no-binary :all: "$1==$PETSC_VERSION"
    tar xf "$1"-*.tar.gz
    cd "$1-$PETSC_VERSION"
}

build_petsc() {
    local prefix=$PETSC_DIR hdf5
    hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
    unset PETSC_DIR
    unpack petsc
    "$builder/bin/python" ./configure --prefix="$prefix" \
        --with-debugging=0 --with-c2html=0 --with-fortran-bindings=0 --with-x=0 \
        COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
        --with-zlib --with-bison --with-metis --with-mumps \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]" \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib="[-lspqr,-lumfpack,-lklu,-lcholmod,-lbtf,-lccolamd,-lcolamd,-lcamd,-lamd,-lsuitesparseconfig]" \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="[-lptesmumps,-lptscotch,-lptscotcherr,-lesmumps,-lscotch,-lscotcherr]"
    make all
    make install
}

build_slepc() {
    local prefix=$SLEPC_DIR
    unpack slepc
    export SLEPC_DIR=$PWD
    "$builder/bin/python" ./configure --prefix="$prefix"
    make
    make install
}

# wheel NAME VERSION. pip's own cache could hand back a wheel linked to another PETSc.
wheel() {
    "$builder/bin/pip" wheel --no-cache-dir --no-build-isolation --no-deps --no-binary "$1" \
        --wheel-dir "$wheels" "$1${2:+==$2}"
    "$builder/bin/pip" install --no-deps --force-reinstall "$wheels/$1"-*.whl
}

build_bindings() {
    export CFLAGS="-O1 -g0"
    wheel petsc4py $PETSC_VERSION
    wheel slepc4py $PETSC_VERSION
}

build_h5py() {
    export CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0"
    wheel h5py
}

build_firedrake() {
    "$builder/bin/pip" install petsctools firedrake-rtree libsupermesh rtree
    wheel firedrake $FIREDRAKE_VERSION
}

install_wheels() {
    "$python" -c 'import pip' || "$python" -m ensurepip --default-pip
    # The serial h5py from PyPI has the same version number as the parallel one.
    "$python" -m pip install --no-deps --force-reinstall "$wheels"/h5py-*.whl
    "$python" -m pip install "$wheels"/*.whl
}

# Print the Debian packages that this Python lacks for building extensions and environments.
python_packages() {
    "$python" - <<'PYTHON'
import os
import sys
import sysconfig
from importlib.util import find_spec

has_headers = os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
parts = ["dev"] * (not has_headers) + ["venv"] * (find_spec("ensurepip") is None)
if parts and sys.base_prefix != "/usr":
    sys.exit(f"wrom-hpc: {sys.executable} lacks its C headers or ensurepip; use a complete Python")
name = "python{}.{}".format(*sys.version_info)
name = "python3" if os.path.realpath("/usr/bin/python3") == f"/usr/bin/{name}" else name
print(*(f"{name}-{part}" for part in parts))
PYTHON
}

if ! command -v dpkg-query >/dev/null; then
    say "this installer needs Debian's packages. Elsewhere, load or install Firedrake with"
    say "SLEPc (https://www.firedrakeproject.org/install) and run wrom-hpc in that environment."
    exit 1
fi
mkdir -p "$cache/done"
exec 9>"$cache/lock"
# By Python, as macOS has no flock command. The lock stays with the descriptor.
"$python" -c '
import fcntl, sys
try:
    fcntl.flock(9, fcntl.LOCK_EX | fcntl.LOCK_NB)
except BlockingIOError:
    print("wrom-hpc: waiting for another installation into", sys.argv[1], file=sys.stderr)
    fcntl.flock(9, fcntl.LOCK_EX)
except OSError:
    print("wrom-hpc:", sys.argv[1], "has no locks; start one build at a time", file=sys.stderr)
' "$cache"
say "installing Firedrake $FIREDRAKE_VERSION with PETSc and SLEPc $PETSC_VERSION"
say "a first build takes about 15 minutes on 2 cores; log: $log"

for_python=$(python_packages)
missing=()
for package in "${SYSTEM_PACKAGES[@]}" $for_python; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
    elevate=
    if [ "$(id -u)" != 0 ]; then
        elevate=sudo
        sudo -v || { say "ask an administrator for: apt-get install ${missing[*]}"; exit 1; }
    fi
    logged "Debian packages (1 min): ${missing[*]}" install_system_packages
fi

once "builder-$abi" "build tools (20 s)" make_builder
once petsc "PETSc (7 min)" build_petsc
once slepc "SLEPc (1 min)" build_slepc
once "bindings-$abi" "petsc4py and slepc4py (3 min)" build_bindings
once "h5py-$abi" "parallel h5py (90 s)" build_h5py
once "firedrake-$abi" "Firedrake (1 min)" build_firedrake
rm -rf "$cache/source"
logged "installing the wheels for $python (1 min)" install_wheels
say "the stack is ready"
