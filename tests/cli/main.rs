//! The program as its users meet it, on the simulator.

mod bench;
mod config;
mod faults;
mod ladder;
mod outside;
mod run;
mod sandbox;
mod service;
mod stored;
mod tools;
mod writes;
