//! Narrows the range of a computed argument by its size classes, and sets the largest of those aside.
//!
//! Interval arithmetic takes each column's extremes to meet in one row. So `cost / amount` seems to reach the largest
//! cost over the smallest amount, or to have no bound at all if an amount can be zero. The classes show what the
//! expression really reaches, and list its outliers as the segments list those of a column.

use super::take_all::TakeAllLimits;
use crate::Context;
use crate::estimate::EstimateOptions;
use crate::estimate::accumulate::measures::Measures;
use crate::estimate::design::row_source::RowSource;
use crate::estimate::summary::are_worthwhile;
use crate::estimate::summary::magnitudes::Magnitudes;
use crate::expr::Range;
use ballparkdb_catalog::{Address, Result};

/// The size classes of one argument.
pub struct ArgumentClasses {
    pub argument: usize,
    pub magnitudes: Magnitudes,
    /// The number of the largest classes whose rows are in the take-all stratum.
    pub set_aside: usize,
}

impl RowSource<'_> {
    /// Returns an argument's size classes in the sampled segments, if they are at hand.
    pub async fn magnitudes_of(
        &self,
        argument: usize,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<Option<Magnitudes>> {
        if !are_worthwhile(&self.scan.table, request, context) {
            return Ok(None);
        }
        Magnitudes::of(
            &self.branch.pipeline.outputs[argument],
            &self.scan,
            &self.segments,
            request,
            context,
        )
        .await
    }

    /// Finds the classes of the summed arguments for which interval arithmetic may be too wide: those that have no
    /// bound and, if `with_bounded`, those that read several columns.
    pub async fn find_classes(
        &mut self,
        measures: &Measures,
        with_bounded: bool,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<()> {
        for argument in
            (0..measures.arguments.len()).filter(|&at| measures.arguments[at].powers > 1)
        {
            let has_several = self.branch.pipeline.outputs[argument].columns().as_slice().len() > 1;
            if self.classes.iter().all(|own| own.argument != argument)
                && ((with_bounded && has_several)
                    || !self.ranges(&self.scan, false)[argument].is_bounded())
                && let Some(magnitudes) = self.magnitudes_of(argument, request, context).await?
            {
                self.classes.push(ArgumentClasses { argument, magnitudes, set_aside: 0 });
            }
        }
        Ok(())
    }

    /// Gives a range to the arguments that have none, and sets aside their rows with NaN or an infinity if those are
    /// rare. Returns the cost of reading them.
    pub async fn bound_by_classes(
        &mut self,
        measures: &Measures,
        request: &EstimateOptions,
        context: &Context,
    ) -> Result<f64> {
        self.find_classes(measures, false, request, context).await?;
        let before = self.listed.len();
        self.set_classes_aside(|range, _| !range.is_bounded());
        Ok((self.listed.len() - before) as f64 * self.cost_per_drawn_row())
    }

    /// Sets aside as many of the largest classes as the allowance permits.
    pub(super) fn set_large_classes_aside(&mut self, allowance: TakeAllLimits) {
        let affordable = (allowance.rows as f64).min(allowance.cost / self.cost_per_drawn_row());
        self.set_classes_aside(|_, rows| rows as f64 <= affordable);
    }

    /// Moves classes into the take-all stratum, the largest first, while `takes` accepts a class's range and the rows
    /// that the stratum would then have.
    fn set_classes_aside(&mut self, takes: impl Fn(Range, usize) -> bool) {
        let mut more: Vec<Address> = Vec::new();
        for ArgumentClasses { magnitudes, set_aside, .. } in &mut self.classes {
            for class in &magnitudes.classes[*set_aside..magnitudes.listed_classes()] {
                if !takes(class.range, self.listed.len() + more.len() + class.rows as usize) {
                    break;
                }
                more.extend(magnitudes.directory.addresses(class.entry, &magnitudes.parts));
                *set_aside += 1;
            }
        }
        if !more.is_empty() {
            more.extend(self.listed.iter());
            more.sort_unstable();
            more.dedup();
            self.listed = more.into();
            self.scan = self.scan.leaving_out(&self.listed).into();
        }
    }
}
