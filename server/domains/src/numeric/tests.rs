//! The lattice laws, and each operation against brute force on small ranges.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;

type Point = [i128; 3];

fn members() -> impl Strategy<Value = (Interval, Vec<i128>)> {
    (prop::collection::vec(-12i128..12, 1..5), prop::option::of(-12i128..12)).prop_map(|(values, hole)| {
        let range = values.iter().map(|value| Interval::exactly(*value)).reduce(Interval::join).unwrap();
        assert!(values.iter().all(|value| range.contains(*value)));
        let range = hole.and_then(|hole| range.without(hole)).unwrap_or(range);
        (range, (-12..12).filter(|value| range.contains(*value)).collect())
    })
}

fn linear() -> impl Strategy<Value = Linear<usize>> {
    let factor = || prop_oneof![3 => Just(0i128), 2 => Just(1), 2 => Just(-1), 1 => -3i128..4];
    ([factor(), factor(), factor()], -3i128..4, prop_oneof![4 => Just(0i128), 1 => 1i128..3]).prop_map(
        |(factors, rest, width)| {
            factors
                .iter()
                .enumerate()
                .fold(Interval::between(rest, rest + width).into(), |sum: Linear<_>, (variable, factor)| {
                    sum.add(*factor, &Linear::of(variable))
                })
        },
    )
}

fn values(value: &Linear<usize>, point: Point) -> std::ops::RangeInclusive<i128> {
    let sum: i128 = value.terms().iter().map(|&(variable, factor)| point[variable] * i128::from(factor)).sum();
    sum + value.rest.least()..=sum + value.rest.most()
}

#[derive(Clone, Debug)]
enum Step {
    Assign(usize, Linear<usize>),
    Guard(Linear<usize>),
    Forget(usize),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![4 => (0..3usize, linear()).prop_map(|(variable, value)| Step::Assign(variable, value)), 3 => linear().prop_map(Step::Guard), 1 => (0..3usize).prop_map(Step::Forget)];
    prop::collection::vec(step, 0..5)
}

/// Takes the steps in a domain, and on a set of points.
fn run<T: Domain<usize>>(mut set: T, mut points: BTreeSet<Point>, steps: &[Step]) -> Option<(T, BTreeSet<Point>)> {
    let with = |mut point: Point, variable: usize, value| {
        point[variable] = value;
        point
    };
    for step in steps {
        match step {
            Step::Assign(variable, value) => {
                set.assign(*variable, value);
                points = points
                    .iter()
                    .flat_map(|point| values(value, *point).map(|new| with(*point, *variable, new)))
                    .collect();
            }
            Step::Guard(value) => {
                points.retain(|point| *values(value, *point).start() <= 0);
                assert!(set.guard(value) || points.is_empty());
            }
            Step::Forget(variable) => {
                set.forget(*variable);
                points = points.iter().flat_map(|point| [-40, 0, 40].map(|new| with(*point, *variable, new))).collect();
            }
        }
        if points.is_empty() {
            return None;
        }
    }
    Some((set, points))
}

fn check<T: Domain<usize> + std::fmt::Debug>(programs: [Vec<Step>; 3], probes: &[Linear<usize>]) {
    let start: Vec<_> = (0..3).map(|variable| Step::Assign(variable, Interval::between(-1, 2).into())).collect();
    let run_from_start = |steps: &[Step]| run(T::default(), [[0; 3]].into(), &[&start, steps].concat());
    let (Some((a, a_points)), Some((b, b_points))) = (run_from_start(&programs[0]), run_from_start(&programs[1]))
    else {
        return;
    };
    let covers = |set: &T, points: &BTreeSet<Point>| {
        for probe in probes {
            let range = set.bound(probe);
            assert!(
                points.iter().flat_map(|point| values(probe, *point)).all(|value| range.contains(value)),
                "{set:?} {probe:?}"
            );
        }
    };
    let (mut joined, mut widened, mut met) = (a.clone(), a.clone(), a.clone());
    joined.join(&b);
    widened.widen(&b, &[-5, 0, 5]);
    assert!(a.includes(&a) && T::default().includes(&a));
    for upper in [joined, widened] {
        covers(&upper, &(&a_points | &b_points));
        run(upper, &a_points | &b_points, &programs[2]).inspect(|(set, points)| covers(set, points));
    }
    if met.meet(&b) {
        covers(&met, &(&a_points & &b_points));
    } else {
        assert!(a_points.is_disjoint(&b_points));
    }
    covers(&a, if a.includes(&b) { &b_points } else { &a_points });
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn intervals_form_a_lattice((a, _) in members(), (b, _) in members()) {
        prop_assert_eq!(a.join(b), b.join(a));
        prop_assert_eq!((a.join(a), a.meet(a)), (a, Some(a)));
        prop_assert!(a.join(b).includes(a) && a.widen(b, &[0]).includes(a) && a.widen(b, &[0]).includes(b));
        for value in -12..12 {
            prop_assert!(!(a.contains(value) && b.contains(value)) || a.meet(b).is_some_and(|both| both.contains(value)));
            prop_assert!(!(a.includes(b) && b.contains(value)) || a.contains(value));
        }
    }

    #[test]
    fn interval_arithmetic_covers_every_result((a, xs) in members(), (b, ys) in members()) {
        for (x, y) in xs.iter().flat_map(|x| ys.iter().map(move |y| (*x, *y))) {
            prop_assert!(a.plus(b).contains(x + y) && a.negated().contains(-x) && a.times(b).contains(x * y));
            prop_assert!(y == 0 || (a.divided(b).contains(x / y) && a.remainder(b).contains(x % y)));
            prop_assert!(y < 0 || a.shifted_right(b).contains(x >> y));
            prop_assert!(a.and(b).contains(x & y) && a.or(b, false).contains(x | y) && a.or(b, true).contains(x ^ y));
            prop_assert!(a.wrapped(0, 7).contains(x.rem_euclid(8)) && a.wrapped(-8, 7).contains((x + 8).rem_euclid(16) - 8));
        }
    }

    #[test]
    fn every_domain_covers_every_valuation(programs in [steps(), steps(), steps()], probes in prop::collection::vec(linear(), 4)) {
        check::<Intervals<usize>>(programs.clone(), &probes);
        check::<Octagon<usize>>(programs.clone(), &probes);
        check::<Equalities<usize>>(programs.clone(), &probes);
        check::<Numbers<usize>>(programs, &probes);
    }

    #[test]
    fn a_join_of_octagons_or_of_equalities_is_above_both(a in steps(), b in steps()) {
        fn law<T: Domain<usize>>(a: &[Step], b: &[Step]) -> bool {
            let make = |steps| run(T::default(), [[0; 3]].into(), steps).map(|(set, _)| set);
            make(a).zip(make(b)).is_none_or(|(a, b)| {
                let mut joined = a.clone();
                joined.join(&b);
                joined.includes(&a) && joined.includes(&b)
            })
        }
        prop_assert!(law::<Octagon<usize>>(&a, &b) && law::<Equalities<usize>>(&a, &b));
    }
}

#[test]
fn a_join_finds_the_relations_that_both_sides_have() {
    let point = |values: Point| {
        let mut set = Numbers::default();
        values.into_iter().enumerate().for_each(|(variable, value)| set.set(variable, Interval::exactly(value)));
        set
    };
    let (mut set, [x, y, z]) = (point([0, 16, 0]), [0, 1, 2].map(Linear::of));
    set.join(&point([3, 13, 5]));
    set.join(&point([4, 12, 4]));
    assert_eq!(set.bound(&x.add(1, &y)).constant(), Some(16));
    assert_eq!(set.bound(&x.minus(&z)).most(), 0);
}
