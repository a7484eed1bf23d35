//! Tests under crashes, partitions, damaged files, wrong clocks and exhausted resources.

mod busy;
mod catching_up;
mod clocks;
mod damaged_log;
mod durability;
mod failover;
mod full_memory_and_disk;
mod rebuild;
mod rolled_back;
mod timing;
