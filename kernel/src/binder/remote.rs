//! Binding the URL and the options of `ATTACH`. They may hold passwords, so no error here quotes them.

use super::Binder;
use crate::parser::ast::{Argument, ArgumentValue, Expr, ExprKind};
use ballparkdb_catalog::{DataType, Result, Scalar, error, same_name};
use ballparkdb_remote::Login;

impl Binder<'_> {
    /// Evaluates text that may be secret. Only a string or a parameter is accepted, because the error for a failing
    /// expression could quote its operands.
    pub fn secret_text(&mut self, expr: &Expr) -> Result<String> {
        let is_plain = matches!(expr.kind, ExprKind::Text(_) | ExprKind::Parameter(_));
        match is_plain.then(|| self.constant(expr, DataType::Varchar)) {
            Some(Ok(Scalar::Bytes(text))) => Ok(String::from_utf8_lossy(&text).into()),
            _ => {
                Err(error!(Type, "expected a string in single quotes, or a parameter").at(expr.at))
            }
        }
    }

    /// Evaluates the options of `ATTACH`, and reads the file of certificate authorities if one is named. `at` is
    /// where to point the error for a missing `TYPE`.
    pub fn login(&mut self, options: &[Argument], at: usize) -> Result<Login> {
        let mut login = Login::default();
        let mut has_type = false;
        for Argument { name, value, at } in options {
            let unknown = || {
                error!(Name, "the options of ATTACH are TYPE, USER, PASSWORD and CA_FILE").at(*at)
            };
            let (Some(name), ArgumentValue::One(value)) = (name, value) else {
                return Err(unknown());
            };
            match &*name.text.to_ascii_lowercase() {
                "type" => has_type = same_name(&self.secret_text(value)?, "clickhouse"),
                "user" => login.user = Some(self.secret_text(value)?),
                "password" => login.password = Some(self.secret_text(value)?),
                "ca_file" => {
                    let path = self.secret_text(value)?;
                    let unread = |cause| error!(File, "cannot read {path}: {cause}").at(*at);
                    login.authorities = Some(std::fs::read(&path).map_err(unread)?);
                }
                _ => return Err(unknown()),
            }
        }
        let refusal =
            || error!(Unsupported, "only ClickHouse can be attached; add (TYPE clickhouse)").at(at);
        has_type.then_some(login).ok_or_else(refusal)
    }
}
