//! Window functions and aggregates over a table that holds estimates.
//!
//! The engine's window operator computes each call on the values. It also runs *helper* calls with the same frames,
//! which say what the call does to the errors: `lag` of the rows' numbers tells which cell to copy, and `frame` adds up
//! margins. An aggregate is run as a window whose partitions are its groups.

use super::Evaluation;
use super::cell::Cell;
use super::order::{Place, first_estimated, may_be_led_by_missed_group, places};
use super::table::{Column, Table, numbered_rows, whole_column};
use crate::aggregate::{Aggregate, Kind};
use crate::estimate::MissedGroups;
use crate::expr::Range;
use crate::window::{Frame, Window, WindowCall, WindowFunction, rank};
use ballparkdb_catalog::{DataType, Result, Vector};

const UNDECIDED_ROWS: &str = "it is computed over groups that a condition or a LIMIT chooses by their estimates, and the sample could not settle which those are";
const UNSETTLED_ORDER: &str =
    "its window is ordered by estimates, and the sample could not settle their order";
pub const MISSED_GROUPS: &str =
    "it depends on every group, however small, and a sample could have missed one";

/// The result of the engine's window operator, whose rows are sorted within each partition.
pub struct Arranged {
    /// The input row at each position.
    pub rows: Vec<u32>,
    /// The first position of each partition, followed by the number of rows.
    pub starts: Vec<usize>,
    /// The values of each call.
    pub calls: Vec<Column>,
}

/// The helper calls of a window, and the columns that they read.
pub struct Helpers {
    pub window: Window,
    /// The columns that are appended to the table's own.
    pub columns: Vec<(DataType, Vector)>,
    width: usize,
}

impl Helpers {
    /// Adds a column, and returns its index in the window's input.
    pub fn column(&mut self, ty: DataType, values: impl Into<Vector>) -> usize {
        self.columns.push((ty, values.into()));
        self.width + self.columns.len() - 1
    }

    pub fn call(
        &mut self,
        function: WindowFunction,
        arguments: Vec<usize>,
        frame: Frame,
        returns: DataType,
    ) {
        self.window.calls.push(plain_call(function, arguments, frame, returns));
    }
}

fn plain_call(
    function: WindowFunction,
    arguments: Vec<usize>,
    frame: Frame,
    returns: DataType,
) -> WindowCall {
    WindowCall {
        name: "window",
        function,
        arguments,
        frame,
        ignores_nulls: false,
        order: Vec::new(),
        returns,
    }
}

/// Copies the cell that `lag` or the like has picked for each row. `picked` has its row in `input`, or -1 for the
/// default.
fn picked_cells(call: &WindowCall, input: &Table, rows: &[u32], picked: &Vector) -> Vec<Cell> {
    let cell = |(position, &row): (usize, &u32)| match picked.ints()[position] {
        _ if picked.is_null(position) => Cell::exact(Range::NULL),
        -1 => input.columns[call.arguments[2]].cell(row as usize).into_owned(),
        other => input.columns[call.arguments[0]].cell(other as usize).into_owned(),
    };
    rows.iter().enumerate().map(cell).collect()
}

/// Says why the call depends on rows that may be wrongly present or absent, if it does.
///
/// Neighbours, frames and ranks are taken among the groups that were seen, so long as any missed group is small, and
/// could not come first in an order by estimates.
fn doubt_about_groups(call: &WindowCall, window: &Window, input: &Table) -> Option<&'static str> {
    use WindowFunction::*;
    let is_sensitive = match &call.function {
        Aggregate(aggregate) if call.sees_whole_partition(window) => {
            let argument = &input.columns[call.arguments[0]];
            let is_safe = match aggregate.kind {
                Kind::Sum => argument.is_total && argument.cells.is_some(),
                // These are compared with what a missed group could have, once their values are known.
                Kind::Min | Kind::Max => argument.cells.is_some(),
                _ => false,
            };
            !is_safe
        }
        PercentRank | CumeDist | Ntile => true,
        _ => {
            input.gaps.missed_groups == MissedGroups::Large
                || may_be_led_by_missed_group(input, &window.order)
        }
    };
    match input.has_undecided_rows() {
        true => Some(UNDECIDED_ROWS),
        false => (is_sensitive && input.gaps.missed_groups != MissedGroups::Irrelevant)
            .then_some(MISSED_GROUPS),
    }
}

impl Evaluation<'_> {
    /// Runs the engine's window operator on the table's values, followed by the `extra` columns.
    pub(super) async fn arrange(
        &self,
        table: &Table,
        window: &Window,
        extra: Vec<(DataType, Vector)>,
    ) -> Result<Arranged> {
        let mut window = window.clone();
        window.calls.push(plain_call(
            WindowFunction::RowNumber,
            Vec::new(),
            Frame::DEFAULT,
            DataType::BigInt,
        ));
        let own = table.columns.iter().map(|column| (column.ty, column.values.clone()));
        let (mut types, columns): (Vec<_>, Vec<_>) = own.chain(extra).unzip();
        let kept = [types.len()];
        types.push(DataType::BigInt);
        let input = numbered_rows(columns, table.len(), &self.context.memory)?;
        let output = window.run(input, types, &kept, self.context).await?;
        let types: Vec<DataType> = window.calls.iter().map(|call| call.returns).collect();
        let mut calls = Table::of(&output, &types)?.columns;
        let numbers = calls.pop().expect("the rows' numbers").values;
        let firsts = (0..table.len()).filter(|&position| numbers.ints()[position] == 1);
        let rows = whole_column(&output, types.len(), DataType::BigInt);
        let rows = rows.ints().iter().map(|&row| row as u32).collect();
        Ok(Arranged { rows, starts: firsts.chain([table.len()]).collect(), calls })
    }

    /// Returns the table with its first columns replaced by the window's calls, and the first row of each partition.
    pub(super) async fn window(
        &mut self,
        input: &Table,
        window: &Window,
    ) -> Result<(Table, Vec<usize>)> {
        let is_estimated = |column: &usize| input.columns[*column].cells.is_some();
        let mut helpers =
            Helpers { window: window.clone(), columns: Vec::new(), width: input.columns.len() };
        let numbers = helpers.column(DataType::BigInt, (0..input.len() as i64).collect::<Vec<_>>());
        let mut first_helpers = Vec::new();
        let mut are_in_doubt = Vec::new();
        for call in &window.calls {
            let obstacle = doubt_about_groups(call, window, input);
            self.obstacle = obstacle.or(self.obstacle);
            are_in_doubt.push(obstacle.is_some());
            let has_errors = call.arguments.iter().any(is_estimated);
            first_helpers.push(has_errors.then_some(helpers.window.calls.len()));
            match &call.function {
                _ if !has_errors => {}
                WindowFunction::Aggregate(aggregate) => {
                    let argument = &input.columns[call.arguments[0]];
                    self.add_frame_helpers(
                        aggregate.kind,
                        call.frame,
                        argument,
                        numbers,
                        &mut helpers,
                    );
                }
                function => {
                    let mut arguments = call.arguments.clone();
                    arguments[0] = numbers;
                    if let Some(default) = arguments.get_mut(2) {
                        *default = helpers.column(DataType::BigInt, vec![-1_i64; input.len()]);
                    }
                    helpers.call(function.clone(), arguments, call.frame, DataType::BigInt);
                }
            }
        }
        let mut arranged = self.arrange(input, &helpers.window, helpers.columns).await?;
        let mut table = input.take(&arranged.rows);
        let places: Option<Vec<Place>> = first_estimated(&table, &window.order).map(|_| {
            let partitions = arranged.starts.windows(2).map(|pair| pair[0]..pair[1]);
            partitions
                .flat_map(|rows| places(&table, rows, &window.order, |cell| cell.joint))
                .collect()
        });
        for (index, (call, first_helper)) in window.calls.iter().zip(first_helpers).enumerate() {
            let is_unsettled = places.iter().flatten().any(|place| !place.is_settled);
            if is_unsettled && !call.is_rank() && !call.sees_whole_partition(window) {
                self.obstacle = Some(UNSETTLED_ORDER);
            }
            let cells = match (&call.function, first_helper, &places) {
                (_, _, Some(places)) if call.is_rank() => {
                    self.ranks(index, window, &table, &arranged, places)?
                }
                (_, None, _) => {
                    // This column has no status with which to say that its values mean nothing yet.
                    if are_in_doubt[index] {
                        arranged.calls[index].values =
                            Vector::all_null(call.returns.physical(), table.len());
                    }
                    continue;
                }
                (WindowFunction::Aggregate(_), Some(first), _) => {
                    self.frame_cells(index, first, window, &table, &arranged)
                }
                (_, Some(first), _) => {
                    picked_cells(call, input, &arranged.rows, &arranged.calls[first].values)
                }
            };
            arranged.calls[index].cells = Some(cells);
        }
        arranged.calls.truncate(window.calls.len());
        table.columns.splice(..window.calls.len(), arranged.calls);
        arranged.starts.pop();
        Ok((table, arranged.starts))
    }

    /// The cells of the ranking function that is the window's call at `index`.
    fn ranks(
        &mut self,
        index: usize,
        window: &Window,
        table: &Table,
        arranged: &Arranged,
        places: &[Place],
    ) -> Result<Vec<Cell>> {
        let call = &window.calls[index];
        let key = first_estimated(table, &window.order).map_or(0, |at| window.order[at].output);
        let mut cells = Vec::with_capacity(table.len());
        for rows in arranged.starts.windows(2).map(|pair| pair[0]..pair[1]) {
            // A dense rank also depends on whether the rows before it tie with each other.
            let mut may_follow_ties = false;
            for row in rows.clone() {
                let place = places[row];
                let buckets =
                    call.arguments.first().map(|&column| table.columns[column].values.get(row));
                let buckets = buckets.and_then(|count| count.raw()).map(|count| count as i64);
                let at = |place: usize, keys_before: usize| {
                    rank(
                        &call.function,
                        rows.len(),
                        [place, place, place + 1],
                        keys_before + 1,
                        buckets,
                    )
                    .map(|rank| Range::of(&rank, call.returns))
                };
                let point = arranged.calls[index].point(row);
                may_follow_ties |= !place.is_settled && call.function == WindowFunction::DenseRank;
                let (range, operand) = if place.is_settled && !may_follow_ties {
                    (point, None)
                } else {
                    let ends =
                        at(place.first, place.keys_before)?.union(at(place.last, place.last)?);
                    (ends.union(point), table.columns[key].cell(row).node)
                };
                cells.push(Cell::bounded_by(
                    point.low,
                    range,
                    range,
                    self.attribution.decision(operand),
                ));
            }
        }
        Ok(cells)
    }

    /// Groups the rows by the columns that follow the aggregates' arguments.
    pub(super) async fn aggregate(
        &mut self,
        input: &Table,
        aggregates: &[Aggregate],
    ) -> Result<Table> {
        let call = |(argument, aggregate): (usize, &Aggregate)| {
            plain_call(
                WindowFunction::Aggregate(aggregate.clone()),
                vec![argument],
                Frame::DEFAULT,
                aggregate.returns,
            )
        };
        let window = Window {
            partition: (aggregates.len()..input.columns.len()).collect(),
            order: Vec::new(),
            calls: aggregates.iter().enumerate().map(call).collect(),
        };
        let (table, firsts) = self.window(input, &window).await?;
        let mut groups = table.take(&firsts.iter().map(|&row| row as u32).collect::<Vec<_>>());
        groups.doubts.iter_mut().for_each(|doubt| doubt.place = false);
        for (index, (column, argument)) in groups.columns.iter_mut().zip(&input.columns).enumerate()
        {
            let is_sum = aggregates.get(index).is_some_and(|one| one.kind == Kind::Sum);
            column.is_total = is_sum && argument.is_total;
        }
        if window.partition.is_empty() {
            groups.gaps.missed_groups = MissedGroups::Irrelevant;
            if firsts.is_empty() {
                self.obstacle = Some("the sample found no group that passes the conditions");
            }
        }
        Ok(groups)
    }
}
