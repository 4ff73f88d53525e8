//! Numeric domains over mathematical integers. Whoever uses them wraps the results of machine arithmetic.

mod equalities;
mod interval;
mod linear;
mod octagon;
mod packs;
mod product;
#[cfg(test)]
mod tests;

pub use equalities::Equalities;
pub use interval::{INFINITY, Interval, Intervals};
pub use linear::Linear;
pub use octagon::Octagon;
pub use product::Numbers;

/// The name of a variable.
pub trait Dimension: Copy + Ord + std::hash::Hash + std::fmt::Debug {}

impl<D: Copy + Ord + std::hash::Hash + std::fmt::Debug> Dimension for D {}

/// A set of valuations that is never empty. The default has them all. Its operations are those of Apron.
///
/// One that returns a `bool` gives `false` if it finds that nothing is left, and the value is then of no use.
pub trait Domain<D: Dimension>: Clone + Default {
    fn bound(&self, value: &Linear<D>) -> Interval;
    fn assign(&mut self, variable: D, value: &Linear<D>);
    /// Keeps the valuations in which the value can be at most zero.
    #[must_use]
    fn guard(&mut self, value: &Linear<D>) -> bool;
    fn forget(&mut self, variable: D);
    fn join(&mut self, other: &Self);
    #[must_use]
    fn meet(&mut self, other: &Self) -> bool;
    /// A join that moves each unstable bound out to the next of some thresholds, which are in order.
    fn widen(&mut self, other: &Self, thresholds: &[i128]);
    fn includes(&self, other: &Self) -> bool;
}

/// The greatest common divisor, which is never negative.
fn gcd(a: i128, b: i128) -> i128 {
    let (mut a, mut b) = (a.abs(), b.abs());
    while b != 0 {
        (a, b) = match (u64::try_from(a), u64::try_from(b)) {
            (Ok(a), Ok(b)) => (b.into(), (a % b).into()),
            _ => (b, a % b),
        };
    }
    a
}
