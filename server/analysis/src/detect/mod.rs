//! The faults that the [locksets](crate::locksets) allow: [`races`], and the deadlocks and misuses of [`locking`].
//!
//! Every fault that an execution can have is among them. A later stage may only discharge or confirm one. [`evidence`] says
//! which of the races are worth showing.

pub mod evidence;
pub mod locking;
pub mod races;
