#!/usr/bin/env bash
# Puts Debian's Python for aarch64 into the folder $1, with the libraries that the kernels' tests
# need. "$1/python" then runs it under qemu. This needs a Debian machine, but not root.
set -euo pipefail
qemu=$(command -v qemu-aarch64-static || command -v qemu-aarch64) || {
    echo "This needs qemu-aarch64. Install it: sudo apt-get install qemu-user-static" >&2
    exit 1
}
mkdir -p "$1"/apt/{lists,archives}/partial
folder=$(cd "$1" && pwd)
pip_python=$2

# Apt gets a state of its own, in which nothing is installed, so the machine's is left as it is.
touch "$folder/apt/status"
apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
    -o APT::Sandbox::User="$(id -un)" -o Dir::State="$folder/apt" -o Dir::Cache="$folder/apt"
    -o Dir::State::status="$folder/apt/status")
"${apt[@]}" update
"${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6 libgomp1
for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/root"
done
rm -r "$folder/apt"
[ -e "$folder/root/lib" ] || ln -s usr/lib "$folder/root/lib"

version=$(readlink "$folder/root/usr/bin/python3")
version=${version#python}
"$pip_python" -m pip install --quiet --upgrade --only-binary :all: --python-version "$version" \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
    --target "$folder/root/usr/lib/python3/dist-packages" numba numpy pyarrow scipy pytest

cat >"$folder/python" <<END
#!/bin/sh
export PYTHONHOME="$folder/root/usr"
exec "$qemu" -L "$folder/root" -0 "$folder/python" "$folder/root/usr/bin/python3" "\$@"
END
chmod +x "$folder/python"
