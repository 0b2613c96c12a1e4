//! Several independent samples that together answer one query.
//!
//! `COUNT(DISTINCT user_id)`, `COUNT(DISTINCT session_id)` and `AVG(latency)` each need a different unit to be drawn: a
//! user, a session and a row. So each argument is *owned* by one component sample, in whose plan the other arguments are
//! NULL. A term's total comes from its owner. The samples are independent, so the margins of a cell that uses several
//! add in quadrature. Each component grows only as far as its own cells need.

use super::keys::{KeyDesign, KeyPlan};
use super::simple_random::{SimpleRandomDesign, SimpleRandomPlan};
use super::{Design, DesignCosts, DesignPlan, Sample, SamplingDesign};
use crate::estimate::accumulate::bounds::Bounds;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::driver::EstimateRun;
use crate::estimate::interval::estimator::{Estimator, RequiredSampleSize};
use crate::estimate::interval::form::Form;
use crate::estimate::{Cells, EstimateOptions, Sizes};
use crate::expr::Range;
use crate::sink::GroupKeys;
use crate::{Boxed, Context, Explain, Few, Query, Rebinder};
use ballparkdb_catalog::{Result, Vector, mix};
use ballparkdb_sampler::{Bound, Confidence, Goal, Interval};

/// A design that can be one of several.
pub(super) trait Component: SamplingDesign {
    /// Returns the number of each of these groups. Those that the sample has not seen get empty sums.
    fn add_groups(&mut self, keys: &[Vector], count: usize) -> Result<Vec<u32>>;
}

/// One sample of keys for each distinct value that the query aggregates, and one of rows for its other aggregates.
pub struct CombinedPlan {
    pub keys: Vec<KeyPlan>,
    pub rows: Option<SimpleRandomPlan>,
    /// For each argument, the index of its sample in `keys`. The sample of rows comes after those.
    pub owners: Vec<usize>,
}

impl CombinedPlan {
    fn plans(&self) -> impl Iterator<Item = &dyn DesignPlan> {
        let keys = self.keys.iter().map(|plan| plan as &dyn DesignPlan);
        keys.chain(self.rows.iter().map(|plan| plan as &dyn DesignPlan))
    }
}

impl DesignPlan for CombinedPlan {
    fn rows_total(&self) -> u64 {
        self.plans().map(DesignPlan::rows_total).max().unwrap_or(0)
    }

    fn rows_read_exactly(&self, exact: &Query) -> u64 {
        self.plans().map(|plan| plan.rows_read_exactly(exact)).max().unwrap_or(0)
    }

    fn run<'a>(&'a self, run: EstimateRun<'a>) -> Boxed<'a, ()> {
        let cells = &*run.plan.cells;
        let memory = &run.context.memory;
        let request = |number: usize| EstimateOptions {
            seed: mix(run.request.seed, number as u64),
            ..run.request
        };
        let mut components: Vec<Box<dyn Component>> = Vec::new();
        for plan in &self.keys {
            components.push(Box::new(KeyDesign::new(
                plan,
                cells,
                request(components.len()),
                memory,
            )));
        }
        if let Some(plan) = &self.rows {
            components.push(Box::new(SimpleRandomDesign::new(
                plan,
                cells,
                request(components.len()),
                memory,
            )));
        }
        let design = CombinedDesign {
            plan: self,
            cells,
            numbers: vec![Vec::new(); components.len()],
            components,
            bounds: Bounds::default(),
            groups: GroupKeys::new(cells.estimands.key_types(), memory),
        };
        Box::pin(async move { run.driver(design).run().await })
    }

    fn explain(&self, cells: &Cells, text: &mut Explain) {
        self.plans().for_each(|plan| plan.explain(cells, text));
    }

    fn rebind(&self, rebinder: &mut Rebinder) -> Option<Design> {
        let keys = self.keys.iter().map(|plan| plan.rebound(rebinder)).collect::<Option<_>>()?;
        let rows = match &self.rows {
            Some(plan) => Some(plan.rebound(rebinder)?),
            None => None,
        };
        Some(Design::new(Self { keys, rows, owners: self.owners.clone() }))
    }
}

/// The state of the samples during one run. Each sample of keys is one part, and the sample of rows has all the rest.
struct CombinedDesign<'a> {
    plan: &'a CombinedPlan,
    cells: &'a Cells,
    components: Vec<Box<dyn Component + 'a>>,
    bounds: Bounds,
    /// The groups that any component has seen.
    groups: GroupKeys,
    /// For each component, its own number for each of those groups.
    numbers: Vec<Vec<u32>>,
}

impl CombinedDesign<'_> {
    /// The parts that belong to a component, out of so many in `all`.
    fn parts_of(&self, component: usize, all: usize) -> std::ops::Range<usize> {
        component..if component < self.plan.keys.len() { component + 1 } else { all }
    }

    fn each(&self) -> impl Iterator<Item = &dyn Component> {
        self.components.iter().map(|component| &**component as &dyn Component)
    }

    /// Takes the bounds of each argument from its owner.
    fn merge_bounds(&mut self) {
        self.bounds = self.components[0].bounds().clone();
        for (at, argument) in self.cells.measures.arguments.iter().enumerate() {
            let own = self.components[self.plan.owners[at]].bounds();
            let terms = argument.first_term..argument.first_term + argument.powers;
            self.bounds.outer[at] = own.outer[at];
            self.bounds.centres[at] = own.centres[at];
            self.bounds.of_term[terms.clone()].copy_from_slice(&own.of_term[terms]);
        }
    }

    /// Gives every component a number for every group that any has seen.
    fn merge_groups(&mut self) -> Result<()> {
        for component in &self.components {
            let seen = component.groups();
            self.groups.find(&component.keys_of(&seen).iter().collect::<Vec<_>>(), seen.len())?;
        }
        for (component, numbers) in self.components.iter_mut().zip(&mut self.numbers) {
            *numbers = component.add_groups(&self.groups.columns, self.groups.count())?;
        }
        Ok(())
    }
}

impl SamplingDesign for CombinedDesign<'_> {
    fn prepare<'a>(&'a mut self, context: &'a Context) -> Boxed<'a, ()> {
        Box::pin(async move {
            for component in &mut self.components {
                component.prepare(context).await?;
            }
            if self.is_ready() {
                self.merge_bounds();
            }
            Ok(())
        })
    }

    fn is_ready(&self) -> bool {
        self.each().all(|component| component.is_ready())
    }

    fn pilot(&self, size: &dyn Fn(u64) -> u64) -> Sizes {
        self.each().flat_map(|component| component.pilot(size)).collect()
    }

    fn grow_to<'a>(
        &'a mut self,
        sizes: &'a [u64],
        caution: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(async move {
            for at in 0..self.components.len() {
                let own = &sizes[self.parts_of(at, sizes.len())];
                self.components[at].grow_to(own, caution, context).await?;
            }
            self.merge_bounds();
            self.merge_groups()
        })
    }

    fn override_sizes(&mut self, required_size: &mut RequiredSampleSize) {
        for at in 0..self.components.len() {
            let parts = self.parts_of(at, required_size.now.len());
            let mut own = required_size.of_parts(parts.clone());
            self.components[at].override_sizes(&mut own);
            required_size.replace_parts(parts, &own);
        }
    }

    fn adapt<'a>(
        &'a mut self,
        finished: &'a [u32],
        required_size: &'a mut RequiredSampleSize,
        budget: f64,
        context: &'a Context,
    ) -> Boxed<'a, ()> {
        Box::pin(async move {
            for at in 0..self.components.len() {
                let parts = self.parts_of(at, required_size.now.len());
                let mut own = required_size.of_parts(parts.clone());
                let finished: Vec<u32> =
                    finished.iter().map(|&group| self.numbers[at][group as usize]).collect();
                self.components[at].adapt(&finished, &mut own, budget, context).await?;
                required_size.replace_parts(parts, &own);
            }
            Ok(())
        })
    }

    fn has_other_work(&self) -> bool {
        self.each().any(|component| component.has_other_work())
    }

    fn has_finished_groups(&self) -> bool {
        self.each().any(|component| component.has_finished_groups())
    }

    fn can_be_complete(&self) -> bool {
        self.each().all(|component| component.can_be_complete())
    }
}

impl DesignCosts for CombinedDesign<'_> {
    fn cost_to(&self, sizes: &[u64]) -> f64 {
        let own = |(at, component): (usize, &dyn Component)| {
            component.cost_to(&sizes[self.parts_of(at, sizes.len())])
        };
        self.each().enumerate().map(own).sum()
    }

    fn pilot_risk(&self) -> f64 {
        self.each().map(|component| component.pilot_risk()).fold(1.0, f64::max)
    }

    fn has_uneven_rows(&self) -> bool {
        self.each().any(|component| component.has_uneven_rows())
    }
}

impl Sample for CombinedDesign<'_> {
    fn populations(&self) -> Sizes {
        self.each().flat_map(|component| component.populations()).collect()
    }

    fn sizes(&self) -> Sizes {
        self.each().flat_map(|component| component.sizes()).collect()
    }

    fn rows_read(&self) -> u64 {
        self.each().map(|component| component.rows_read()).sum::<u64>().min(self.plan.rows_total())
    }

    fn groups(&self) -> Few<u32, 4> {
        (0..self.groups.count() as u32).collect()
    }

    fn keys_of(&self, groups: &[u32]) -> Vec<Vector> {
        self.groups.take(groups)
    }

    fn estimator(&self, group: Option<u32>) -> Box<dyn Estimator + '_> {
        let each = self.each().zip(&self.numbers);
        let each = each.map(|(component, numbers)| {
            component.estimator(group.map(|group| numbers[group as usize]))
        });
        Box::new(CombinedGroup { design: self, estimators: each.collect() })
    }

    fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    fn is_fractional(&self) -> bool {
        self.each().any(|component| component.is_fractional())
    }

    fn max_missed_group_rows(&self, confidence: Confidence) -> u64 {
        let each = || self.each().map(|component| component.max_missed_group_rows(confidence));
        // The components count different units, so the least figure cannot stand for all, unless it is zero.
        if each().any(|rows| rows == 0) { 0 } else { each().max().unwrap_or(0) }
    }

    fn has_seen_every_group(&self) -> bool {
        self.each().any(|component| component.has_seen_every_group())
    }

    fn require_size_for_unseen_groups(&self, required_size: &mut RequiredSampleSize) {
        for (at, component) in self.each().enumerate() {
            required_size.within_part(at, |own| component.require_size_for_unseen_groups(own));
        }
    }
}

/// One group's estimators, one from each component.
struct CombinedGroup<'a> {
    design: &'a CombinedDesign<'a>,
    estimators: Vec<Box<dyn Estimator + 'a>>,
}

impl CombinedGroup<'_> {
    fn owner_of(&self, term: usize) -> usize {
        self.design.plan.owners[self.measures().argument_of(term)]
    }

    fn of_term(&self, term: usize) -> &dyn Estimator {
        &*self.estimators[self.owner_of(term)]
    }

    /// Only the sample of rows keeps values and extremes, and it is the last.
    fn of_rows(&self) -> &dyn Estimator {
        &*self.estimators[self.estimators.len() - 1]
    }

    /// Divides a form among the components that own its terms.
    fn split(&self, form: &Form) -> Vec<(usize, Form)> {
        let mut forms: Vec<(usize, Form)> =
            (0..self.estimators.len()).map(|at| (at, Form::default())).collect();
        for &(term, coefficient) in form.coefficients() {
            forms[self.owner_of(term)].1.add(term, coefficient);
        }
        forms.retain(|(_, form)| !form.coefficients().is_empty());
        forms
    }
}

impl Estimator for CombinedGroup<'_> {
    fn measures(&self) -> &Measures {
        &self.design.cells.measures
    }

    fn bounds(&self) -> &Bounds {
        &self.design.bounds
    }

    fn total(&self, term: usize) -> f64 {
        self.of_term(term).total(term)
    }

    fn certain(&self, term: usize) -> Range {
        self.of_term(term).certain(term)
    }

    fn seen(&self, term: usize) -> f64 {
        self.of_term(term).seen(term)
    }

    fn known(&self, term: usize) -> f64 {
        self.of_term(term).known(term)
    }

    fn share(&self, _: usize) -> Option<f64> {
        None
    }

    fn margins(&self, form: &Form, goal: Goal) -> (f64, f64) {
        let each =
            self.split(form).into_iter().map(|(at, own)| self.estimators[at].margins(&own, goal));
        each.fold((0.0, 0.0), |all, own| (all.0.hypot(own.0), all.1.hypot(own.1)))
    }

    fn require_size(
        &self,
        form: &Form,
        value: f64,
        goal: Goal,
        required_size: &mut RequiredSampleSize,
    ) {
        let forms = self.split(form);
        let (below, above) = goal.bound.allowed(value);
        let allowed = below.min(above) / (forms.len() as f64).sqrt();
        for (at, own) in &forms {
            let estimator = &self.estimators[*at];
            let (below, above) = estimator.margins(own, goal);
            // Each of several components gets an equal share of the variance that the bound allows.
            let goal = match forms.len() {
                1 => goal,
                _ if below.max(above) <= allowed => continue,
                _ => Goal { bound: Bound::absolute(allowed), ..goal },
            };
            required_size.within_part(*at, |sizes| estimator.require_size(own, value, goal, sizes));
        }
    }

    fn require_growth(&self, factor: f64, required_size: &mut RequiredSampleSize) {
        for (at, estimator) in self.estimators.iter().enumerate() {
            required_size.within_part(at, |sizes| estimator.require_growth(factor, sizes));
        }
    }

    fn require_growth_of(
        &self,
        argument: usize,
        factor: f64,
        required_size: &mut RequiredSampleSize,
    ) {
        let at = self.design.plan.owners[argument];
        required_size.within_part(at, |sizes| self.estimators[at].require_growth(factor, sizes));
    }

    fn quantile(
        &self,
        kept: usize,
        q: f64,
        interpolates: bool,
        confidence: Confidence,
    ) -> Option<Interval> {
        self.of_rows().quantile(kept, q, interpolates, confidence)
    }

    fn extremes(&self, which: usize) -> Range {
        self.of_rows().extremes(which)
    }

    fn has_extreme(&self, which: usize, is_max: bool) -> Option<bool> {
        self.of_rows().has_extreme(which, is_max)
    }
}
