//! The mutex against its targets, and its cost from 2 to 64 tasks, on the simulator.
//! Needs SCHED_RR and GNU time.

mod common;

use std::process::Command;

use common::{PROGRAM, target, targets_heading};
use serde_json::Value;

/// A bench's report, and the CPU seconds that GNU time saw it use.
fn bench(words: &str) -> (Value, f64) {
    let output = Command::new("/usr/bin/time")
        .args([
            "-f",
            "%U %S",
            PROGRAM,
            "bench",
            "--device",
            "sim",
            "--realtime",
            "require",
            "--json",
        ])
        .args(words.split_whitespace())
        .output()
        .expect("GNU time is installed as /usr/bin/time");
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
    let cpu_s =
        log.lines().last().unwrap().split(' ').map(|seconds| seconds.parse::<f64>().unwrap()).sum();
    (serde_json::from_slice(&output.stdout).unwrap(), cpu_s)
}

fn figure(report: &Value, scenario: &str, lock: &str, key: &str) -> f64 {
    let results = report["results"].as_array().unwrap();
    results.iter().find(|result| result["scenario"] == scenario && result["lock"] == lock).unwrap()
        [key]
        .as_f64()
        .unwrap()
}

fn targets() {
    let (report, timed_s) = bench("");
    std::fs::write(concat!(env!("CARGO_TARGET_TMPDIR"), "/bench.json"), report.to_string())
        .unwrap();
    let of = |scenario, lock, key| figure(&report, scenario, lock, key);
    targets_heading();

    for (peer, limit) in [("std", 1.1), ("pthread", 1.0)] {
        let ratio =
            of("uncontended", "futex", "ns_per_lock") / of("uncontended", peer, "ns_per_lock");
        target(
            &format!("`uncontended` time against `{peer}`"),
            &format!("at most {limit:.2}x"),
            format!("{ratio:.2}x"),
            ratio <= limit,
        );
    }
    let peers = ["std", "parking-lot", "pthread", "pthread-pi"]
        .map(|peer| of("read", peer, "transactions_per_s"));
    let ratio = of("read", "futex", "transactions_per_s") / peers.into_iter().fold(0.0, f64::max);
    target(
        "`read` throughput against the fastest peer",
        "at least 0.95x",
        format!("{ratio:.2}x"),
        ratio >= 0.95,
    );
    for scenario in ["read", "hold"] {
        let share = 100.0 * of(scenario, "futex", "min_share");
        target(
            &format!("`{scenario}` smallest share"),
            "at least 45%",
            format!("{share:.1}%"),
            share >= 45.0,
        );
    }
    for (what, key) in
        [("CPU percent", "cpu_percent"), ("CPU a transaction", "cpu_us_per_transaction")]
    {
        let times = of("hold", "spin", key) / of("hold", "futex", key);
        target(
            &format!("`hold` {what} against `spin`"),
            "at most 1/50",
            format!("1/{times:.0}"),
            times >= 50.0,
        );
    }
    let slices =
        of("read", "futex", "longest_gap_ms") / report["system"]["rr_slice_ms"].as_f64().unwrap();
    target("`read` longest gap", "at most 2 slices", format!("{slices:.2} slices"), slices <= 2.0);
    let harness = report["harness_ns"].as_f64().unwrap();
    target(
        "the harness's cost a transaction",
        "under 1 us",
        format!("{:.2} us", harness / 1e3),
        harness < 1e3,
    );
    let off = 100.0 * (report["cpu_s"].as_f64().unwrap() / timed_s - 1.0);
    target(
        "CPU time against `/usr/bin/time`",
        "within 5%",
        format!("{off:+.1}%"),
        off.abs() <= 5.0,
    );
}

fn scaling() {
    println!(
        "\n| Tasks | `read`, futex | `hold`, futex | switches | smallest share of fair | `hold`, std | `hold`, pthread-pi |"
    );
    println!("|---|---|---|---|---|---|---|");
    for tasks in [2, 4, 8, 16, 32, 64] {
        let (report, _) = bench(&format!(
            "--scenario read,hold --locks futex,std,pthread-pi --duration 2s --tasks {tasks}"
        ));
        let hold = |key| figure(&report, "hold", "futex", key);
        let cost = |scenario, lock| {
            format!("{:.0} us", figure(&report, scenario, lock, "cpu_us_per_transaction"))
        };
        println!(
            "| {tasks} | {} | {} | {:.1} | {:.0}% | {} | {} |",
            cost("read", "futex"),
            cost("hold", "futex"),
            hold("context_switches_per_s") / hold("transactions_per_s"),
            100.0 * hold("min_share") * f64::from(tasks),
            cost("hold", "std"),
            cost("hold", "pthread-pi"),
        );
    }
}

/// Takes `targets` or `scaling` to run only that.
fn main() {
    let left_out = |other: &str| std::env::args().any(|word| word == other);
    if !left_out("scaling") {
        targets();
    }
    if !left_out("targets") {
        scaling();
    }
}
