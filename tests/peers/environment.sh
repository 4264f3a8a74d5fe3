# shellcheck shell=bash
# Sourced from the top of the checkout: builds gwfs, and puts it and a Python with the peers on PATH.
venv=${GWFS_VENV:-$PWD/target/venv}
if ! cmp -s tests/peers/requirements.txt "$venv/requirements.txt"; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r tests/peers/requirements.txt
    cp tests/peers/requirements.txt "$venv/"
fi
program=$(mount-scripts/build-program.sh)
export PATH=${program%/*}:$venv/bin:$PATH
export PYTHONPATH=$PWD/tests/peers PYTHONDONTWRITEBYTECODE=1

# Puts FrameL's, frameCPP's and metaio's programs last on PATH, with write_frames, which writes files with frameCPP.
install_programs() {
    local programs=${GWFS_PROGRAMS:-$PWD/target/programs}
    if ! cmp -s tests/peers/programs.txt "$programs/programs.txt"; then
        rm -rf "$programs"
        micromamba create --quiet --yes --prefix "$programs" --channel conda-forge --file tests/peers/programs.txt
        cp tests/peers/programs.txt "$programs/"
    fi
    if [ ! "$programs/bin/write_frames" -nt tests/peers/write_frames.cc ]; then
        c++ -std=c++17 -w -I "$programs/include" tests/peers/write_frames.cc -o "$programs/bin/write_frames" \
            -L "$programs/lib" -Wl,-rpath,"$programs/lib" -lframecpp -lframecpp{9,8,7,6,4,3,cmn} -lldastoolsal \
            -lboost_filesystem "$programs/lib/libstdc++.so.6"
    fi
    export PATH=$PATH:$programs/bin
}

# Gives that Python the gwfs module. The program without Python stays first on PATH.
install_wheel() {
    local wheel
    wheel=$(mount-scripts/build-wheel.sh)
    "$venv/bin/pip" install --quiet --disable-pip-version-check --force-reinstall --no-deps "$wheel"
}
