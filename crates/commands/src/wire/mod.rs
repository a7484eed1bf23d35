//! How replies are encoded between nodes.

mod reply;
