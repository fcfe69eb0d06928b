//! The chip tools against the wire and the write cycle: a simulated 25LC256 at 5 MHz, timed as
//! whole commands, each the median of three.

mod common;

use std::process::Command;
use std::time::Instant;

use common::{PROGRAM, target, targets_heading};
use eeprom_mutex::eeprom::{Part, Speed};

fn main() {
    let (part, speed): (Part, Speed) = ("25LC256".parse().unwrap(), "5MHz".parse().unwrap());
    let folder = tempfile::tempdir().unwrap();
    let timed = |words: &str| {
        let start = Instant::now();
        let mut command = Command::new(PROGRAM);
        command
            .args(words.split(' '))
            .args(["--device", "sim:chip", "--speed", "5MHz"])
            .current_dir(&folder);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        (start.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let median = |run: &dyn Fn(u8) -> f64| {
        let mut times = [1, 2, 3].map(run);
        times.sort_by(f64::total_cmp);
        times[1]
    };
    let one_pass = speed.wire_time(part.size() as usize).as_secs_f64();
    targets_heading();

    let write = median(&|round| {
        std::fs::write(folder.path().join("image.bin"), vec![round; part.size() as usize]).unwrap();
        timed("write image.bin").0
    });
    // The data goes over the wire twice: out, and back for the verify.
    let ideal =
        (part.write_cycle() * (part.size() / part.page_size())).as_secs_f64() + 2.0 * one_pass;
    let ratio = write / ideal;
    target(
        "`write` with verify, against its cycles plus wire time",
        "at most 1.15x",
        format!("{ratio:.2}x ({write:.2} s)"),
        ratio <= 1.15,
    );

    let again = timed("write image.bin").1;
    let cycles =
        again.split(" write cycle").next().and_then(|before| before.rsplit(' ').next()).unwrap();
    target("write cycles for the same image again", "0", cycles.into(), cycles == "0");

    for (what, words) in
        [("`read --once`", "read - --once"), ("`read`, which reads twice", "read -")]
    {
        let time = median(&|_| timed(words).0);
        let percent = 100.0 * one_pass / time;
        target(
            &format!("{what}, against wire speed"),
            "at least 90%",
            format!("{percent:.1}% ({:.0} ms)", time * 1e3),
            percent >= 90.0,
        );
    }
}
