# shellcheck shell=dash
# The armhf package under real systemd, on a Debian that has no `spi` group.
. /test/check.sh
unit=eeprom-mutex.service
config=/etc/eeprom-mutex/eeprom-mutex.toml

show() { systemctl show $unit --value -p "$1"; }
is() { [ "$(show "$1")" = "$2" ]; }
logged() { journalctl -u $unit --no-pager -o cat -p "$1" | grep "$2"; }
restarted_from() { is ActiveState active && ! is MainPID "$1"; }
reads_cleanly() {
    eeprom-mutex status --json >out &&
        jq -e '.device.path == "/dev/spidev0.0" and all(.tasks[]; .transactions > 20 and .torn + .wrong == 0)' out
}

check "there is no spi group" sh -c '! grep ^spi: /etc/group'
exits 0 dpkg -i /test/package.deb
check "installing does not start the service" is ActiveState inactive
check "nor enable it" is UnitFileState disabled
exits 0 systemd-analyze verify --man=no $unit
exits 0 systemd-analyze security --threshold=20 --no-pager $unit
echo "note: $(grep -o 'Overall exposure.*[0-9]\.[0-9]' out)"

exits 0 systemctl enable --now $unit
pid=$(show MainPID)
check "the service is ready" is ActiveState active
check "as a user other than root" test "$(stat -c %u "/proc/$pid")" != 0
threads=$(cat /proc/"$pid"/task/*/stat | awk '$2 ~ /T[12]/ { printf "%s policy %s priority %s core %s ", $2, $41, $40, $39 }')
check "T1 and T2 are SCHED_RR on one core, by /proc" \
    test "$threads" = "(T1) policy 2 priority 10 core 1 (T2) policy 2 priority 10 core 1 "
eventually "status shows clean reads on /dev/spidev0.0" reads_cleanly
json "memory is locked" .memory_locked
eventually "the status line is live" sh -c "systemctl show $unit -p StatusText | grep '=[1-9][0-9]* transactions'"
exits 3 eeprom-mutex probe
check "a chip tool says how to stop the service" grep "in use by the eeprom-mutex service.*systemctl stop" err

cp $config good.toml
echo 'sped = 1' >>$config
exits 1 systemctl reload $unit
check "a bad reload leaves the old config running" is MainPID "$pid"
eventually "and is logged as an error" logged err 'unknown field .sped.'
sed 's/"T2"/"second"/' good.toml >$config
exits 0 systemctl reload $unit
eventually "a good reload is applied" sh -c 'eeprom-mutex status | grep ^second'
check "in the same process" is MainPID "$pid"

kill -KILL "$pid"
eventually "it comes back after SIGKILL" restarted_from "$pid"
eventually "with no wrong read" reads_cleanly

pid=$(show MainPID)
sleep 25
check "a healthy service outlives the watchdog's period" is MainPID "$pid"
kill -STOP "$pid"
eventually "it comes back after SIGSTOP" restarted_from "$pid"
check "because the watchdog caught it" logged warning "Watchdog timeout"

echo spi0.0 >/sys/bus/spi/drivers/spidev/unbind
eventually "it stops with the device" is MainPID 0
sleep 5
echo spi0.0 >/sys/bus/spi/drivers/spidev/bind
eventually "and starts with it" reads_cleanly

exits 0 systemctl stop $unit
check "it stops cleanly" test "$(show Result) $(show ExecMainStatus)" = "success 0"
eventually "with its summary in the journal" logged info "^result: 0 torn, 0 wrong"

echo 'sped = 1' >>$config
exits 1 systemctl start $unit
sleep 6
check "a bad config is not restarted" test "$(show ActiveState) $(show ExecMainStatus) $(show NRestarts)" = "failed 2 0"

exits 0 dpkg -r eeprom-mutex
check "removing the package keeps the config" test -f $config
passed
