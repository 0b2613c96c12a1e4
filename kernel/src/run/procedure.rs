//! `CALL`.

use super::{Output, Run};
use crate::parser::ast::{Argument, Name};
use ballparkdb_catalog::{Result, Snapshot, error, same_name};

impl Run {
    pub(super) async fn call(
        &self,
        name: &Name,
        arguments: &[Argument],
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        if !same_name(&name.text, "dbgen") {
            return Err(error!(
                Name,
                "there is no procedure {:?}; the only one is dbgen", name.text
            )
            .at(name.at));
        }
        self.dbgen(arguments, name.at, snapshot).await
    }

    #[cfg(not(feature = "tpch"))]
    async fn dbgen(&self, _: &[Argument], at: usize, _: &mut Snapshot) -> Result<Output> {
        Err(error!(Unsupported, "dbgen needs the tpch feature, which this build leaves out").at(at))
    }

    /// `CALL dbgen(sf = 1)` creates the TPC-H tables.
    #[cfg(feature = "tpch")]
    async fn dbgen(
        &self,
        arguments: &[Argument],
        at: usize,
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        use super::files::{Load, Target};
        use crate::parser::ast::ArgumentValue;
        use ballparkdb_formats::tpch::{SCALES, TABLES, Text};
        let scale = match arguments {
            [Argument { name, value: ArgumentValue::One(scale), .. }]
                if name.as_ref().is_none_or(|name| same_name(&name.text, "sf")) =>
            {
                self.binder().number(scale)?
            }
            _ => {
                return Err(
                    error!(Syntax, "dbgen takes the scale factor, as in dbgen(sf = 1)").at(at)
                );
            }
        };
        if !SCALES.contains(&scale) {
            return Err(error!(
                Value,
                "the scale factor must be from {} to {}",
                SCALES.start(),
                SCALES.end()
            )
            .at(at));
        }
        if let Some(taken) =
            TABLES.iter().find(|table| snapshot.names().any(|name| same_name(name, table.name)))
        {
            return Err(
                error!(Name, "the table {:?} exists already; drop it first", taken.name).at(at)
            );
        }
        let mut output = self.nothing()?;
        let text = Text::new(&self.context.memory)?;
        for table in &TABLES {
            let target = Target::New { id: snapshot.new_table_id(), name: table.name };
            let loaded = table
                .load(scale, &text, &Load { run: self, source: table.name, target }, &self.context)
                .await?;
            output.rows_affected += self.publish(loaded, snapshot).rows_affected;
        }
        Ok(output)
    }
}
