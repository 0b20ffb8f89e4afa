//! The results of a benchmark. The field names are its JSON keys, and must not change.

use serde::Serialize;

use super::figures::Figures;

#[derive(Serialize)]
pub struct Report {
    pub seconds: f64,
    pub runs: u32,
    pub scenes: Vec<SceneReport>,
}

#[derive(Serialize)]
pub struct SceneReport {
    pub name: String,
    pub results: Vec<Outcome>,
}

#[derive(Serialize)]
pub struct Outcome {
    pub compositor: String,
    /// Why it was not measured, if it was not.
    pub error: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}
