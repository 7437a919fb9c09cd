#!/usr/bin/env bash
# Usage: image-root.sh BINARY FOLDER
# Fills the folder with all that the image holds: the binary, the libraries that it loads, CA certificates and time zones.
set -euo pipefail
binary=$1 root=$2
user=65532

install -D --strip "$binary" "$root/usr/bin/mcpcanary"
install -D --mode=644 LICENSE "$root/usr/share/doc/mcpcanary/copyright"
install -d "$root/etc/mcpcanary" "$root/var/lib/dpkg/status.d"
# A new volume takes this folder's owner. OpenShift runs any user, in the group 0.
install -d --owner="$user" --group=0 --mode=770 "$root/var/lib/mcpcanary"
echo "mcpcanary:x:$user:$user::/var/lib/mcpcanary:/nonexistent" >"$root/etc/passwd"
printf 'root:x:0:\nmcpcanary:x:%s:\n' "$user" >"$root/etc/group"
echo 'hosts: files dns' >"$root/etc/nsswitch.conf"

# Scanners find a library's known flaws by its package's record, and its licence has to travel with it.
describe_package() {
  dpkg-query --status "$1" >"$root/var/lib/dpkg/status.d/$1"
  install -D --mode=644 "/usr/share/doc/$1/copyright" "$root/usr/share/doc/$1/copyright"
}

for file in /etc/os-release /etc/ssl/certs/ca-certificates.crt; do
  install -D --mode=644 "$file" "$root$file"
done
describe_package ca-certificates
# This is where OpenSSL looks for them.
install -d "$root/usr/lib/ssl"
ln --symbolic /etc/ssl/certs/ca-certificates.crt "$root/usr/lib/ssl/cert.pem"
ln --symbolic /etc/ssl/certs "$root/usr/lib/ssl/certs"

cp --archive /usr/share/zoneinfo "$root/usr/share/"
rm --recursive --force "$root"/usr/share/zoneinfo/{localtime,posix,right}
describe_package tzdata

libraries=$(ldd "$binary" | grep --only-matching '/[^ ]*')
for library in $libraries; do
  install -D "$library" "$root$library"
  real=$(realpath "$library")
  # Debian 12 lists some libraries under /lib, which is a link to /usr/lib.
  owner=$(dpkg-query --search "$real" 2>/dev/null || dpkg-query --search "${real#/usr}")
  describe_package "${owner%%:*}"
done
