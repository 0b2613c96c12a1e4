//! Overrides the server settings that could silently truncate or alter a query's result.
//!
//! A user's profile may set any of them, so every query sends a safe value for each. A server refuses a setting that it
//! does not know, so [`agree`] first asks which settings it has, and then checks that the overrides take effect. Each
//! safe value is the server's default. That lets a read-only user connect, since such a user may repeat a setting's
//! value but not change it.

use crate::failure::Failure;
use crate::request::Server;
use crate::sql::literal;
use ballparkdb_catalog::error;
use std::collections::HashMap;

/// The name of a ClickHouse setting and a value for it. Both are sent as a parameter of the query's URL.
pub type Setting<'a> = (&'a str, &'a str);

/// The settings that could spoil even the query that lists the server's settings, each with its safe value. They are
/// grouped by the first version that has them all: any version, 21.1, 23.1 and 26.
const NEEDED_TO_ASK: [&[Setting]; 4] = [
    &[
        ("extremes", "0"),
        ("empty_result_for_aggregation_by_empty_set", "0"),
        ("read_overflow_mode", "throw"),
        ("timeout_overflow_mode", "throw"),
        ("result_overflow_mode", "throw"),
        ("group_by_overflow_mode", "throw"),
        ("sort_overflow_mode", "throw"),
        ("join_overflow_mode", "throw"),
        ("set_overflow_mode", "throw"),
        ("distinct_overflow_mode", "throw"),
        ("transfer_overflow_mode", "throw"),
    ],
    &[
        ("limit", "0"),
        ("offset", "0"),
        ("read_overflow_mode_leaf", "throw"),
        ("output_format_tsv_crlf_end_of_line", "0"),
    ],
    &[("additional_result_filter", ""), ("use_query_cache", "0"), ("dialect", "clickhouse")],
    &[
        ("select", ""),
        ("filter", ""),
        ("order", ""),
        ("sort", ""),
        ("page", "0"),
        ("format", ""),
        ("output_format", ""),
        ("compression", ""),
        ("framing_output_format", "None"),
    ],
];

/// The remaining settings to override, each with its safe value.
const OTHERS: &[Setting] = &[
    // These leave rows out, or bring deleted ones back.
    ("timeout_overflow_mode_leaf", "throw"),
    ("skip_unavailable_shards", "0"),
    ("partial_result_on_first_cancel", "0"),
    ("parallel_replicas_count", "0"),
    ("parallel_replica_offset", "0"),
    ("allow_experimental_parallel_reading_from_replicas", "0"),
    ("ignore_cold_parts_seconds", "0"),
    ("apply_deleted_mask", "1"),
    ("apply_patch_parts", "1"),
    ("input_format_allow_errors_num", "0"),
    ("input_format_allow_errors_ratio", "0"),
    ("engine_file_empty_if_not_exists", "0"),
    ("s3_ignore_file_doesnt_exist", "0"),
    ("hdfs_ignore_file_doesnt_exist", "0"),
    ("azure_ignore_file_doesnt_exist", "0"),
    // These change what a query computes.
    ("distributed_group_by_no_merge", "0"),
    ("join_use_nulls", "0"),
    ("query_plan_convert_join_to_in", "0"),
    ("aggregate_functions_null_for_empty", "0"),
    ("count_distinct_implementation", "uniqExact"),
    ("optimize_trivial_approximate_count_query", "0"),
    ("decimal_check_overflow", "1"),
    ("sql_compatible_division_for_integers", "0"),
    ("date_time_overflow_behavior", "ignore"),
    ("enable_extended_results_for_datetime_functions", "0"),
    // These change how a value is written.
    ("output_format_float_precision", "0"),
    ("output_format_decimal_trailing_zeros", "0"),
    ("output_format_always_write_decimal_point_in_float_and_decimal", "0"),
    ("date_time_output_format", "simple"),
];

/// A major version, and a setting that is overridden only on servers older than it. Those split a sample among replicas
/// if the setting is above 1. From that version on, its default is 1,000, and it has no effect while parallel reading
/// is off.
const ONE_REPLICA: (u32, Setting) = (25, ("max_parallel_replicas", "1"));
/// A setting that hides rows, as a row policy does. It may be what keeps tenants apart, so it is reported to the user
/// and never overridden.
const ROW_FILTERS: &str = "additional_table_filters";

/// What `ATTACH` has found out about a server.
#[derive(Default)]
pub struct Agreed {
    /// The server's major version.
    pub version: u32,
    /// The settings to send with every query.
    pub overrides: Vec<Setting<'static>>,
    /// Whether the user's profile hides rows with [`ROW_FILTERS`].
    pub filters_rows: bool,
}

fn every_setting() -> impl Iterator<Item = Setting<'static>> {
    NEEDED_TO_ASK.into_iter().flatten().chain(OTHERS).copied().chain([ONE_REPLICA.1])
}

/// Returns the server's major version, and the value of each relevant setting that it has, as seen by a query that is
/// sent with `overrides`.
fn ask(server: &Server, overrides: &[Setting]) -> Result<(u32, HashMap<String, String>), Failure> {
    let names = every_setting().map(|(name, _)| name).chain([ROW_FILTERS]);
    let names: Vec<String> = names.map(|name| literal(name.as_bytes())).collect();
    // The answer is one row, so that a setting which drops rows cannot hide a part of it.
    let rows = server.catalog_with(
        ["version()", r"arrayStringConcat(groupArray(concat(name, '=', value)), '\n')"],
        &format!("system.settings WHERE name IN ({})", names.join(", ")),
        overrides,
    )?;
    let garbled = || {
        let reply = server.bad_reply();
        error!(Remote, "{reply}; see whether the user's profile filters or reshapes results").into()
    };
    let [[version, listed]] = &rows[..] else { return Err(garbled()) };
    let values: HashMap<String, String> = listed
        .lines()
        .map(|line| line.split_once('=').unwrap_or((line, "")))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    match version.split('.').next().and_then(|major| major.parse().ok()) {
        Some(version) if !values.is_empty() => Ok((version, values)),
        _ => Err(garbled()),
    }
}

/// Works out which overrides to send to this server. Fails if the user cannot log in, or if a setting would keep an
/// unsafe value.
pub fn agree(server: &Server) -> Result<Agreed, Failure> {
    // An older server refuses the newer groups of settings, so they are dropped one by one until it accepts the rest.
    let mut groups = NEEDED_TO_ASK.len();
    let (version, known) = loop {
        match ask(server, &NEEDED_TO_ASK[..groups].concat()) {
            Err(failure) if groups > 1 && failure.is_about_the_query() => groups -= 1,
            asked => break asked?,
        }
    };
    let applies = |setting: &Setting<'static>| {
        known.contains_key(setting.0) && (*setting != ONE_REPLICA.1 || version < ONE_REPLICA.0)
    };
    // The newest group's names are also parameters of the HTTP interface, which may not take an empty one.
    // So they are sent only to a server that has just accepted them.
    let [.., newest] = NEEDED_TO_ASK;
    let can_be_sent =
        |setting: &Setting<'static>| groups == NEEDED_TO_ASK.len() || !newest.contains(setting);
    let overrides = every_setting().filter(applies).filter(can_be_sent).collect::<Vec<_>>();

    // The settings are read again to check that the overrides arrive, because a proxy may drop parameters that it does
    // not know.
    let (_, values) = ask(server, &overrides)?;
    for (name, safe) in every_setting().filter(applies) {
        if let Some(value) = values.get(name).filter(|value| *value != safe) {
            return Err(error!(
                Remote,
                "{} keeps the setting {name} at {value:?}, which could truncate or alter an answer; take it \
                 out of the user's profile, or let any proxy pass settings on",
                server.address.origin
            )
            .into());
        }
    }
    let filters_rows = values.get(ROW_FILTERS).is_some_and(|map| !["", "{}"].contains(&&**map));
    Ok(Agreed { version, overrides, filters_rows })
}
