//! A futex mutex with an owner check and a blocked list.

pub mod mutex;
