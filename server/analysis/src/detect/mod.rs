//! The faults that the [locksets](crate::locksets) allow: [`races`], and the deadlocks and misuses of [`locking`].
//!
//! Every fault that an execution can have is among them. A later stage may only discharge or confirm one.

pub mod locking;
pub mod races;
