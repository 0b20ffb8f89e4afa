//! The config's keys. `config/default.toml` documents each.

use serde::{Deserialize, Serialize};
use xkbcommon::xkb;

use super::keys::Bindings;
use super::mode::ModeRequest;
use super::values::{Area, Color, NulFreeString, Pattern, PlanePriority, Position, Version, Within};
use crate::display::{DisplayProperties, RgbRange, Transform};
use crate::text::{self, Named};

type Scale = Within<f64, 25, 800>;

const DEFAULTS: &str = include_str!("../../config/default.toml");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    version: Version,
    pub kiosk: bool,
    pub autostart: Vec<NulFreeString>,
    pub idle_seconds: u32,
    pub exact_colors: bool,
    pub background: Named<Color>,
    pub x11: bool,
    pub keyboard: KeyboardConfig,
    pub pointer: PointerConfig,
    pub keys: Bindings,
    #[serde(rename = "program", skip_serializing_if = "Vec::is_empty")]
    pub programs: Vec<ProgramConfig>,
    #[serde(rename = "output", skip_serializing_if = "Vec::is_empty")]
    outputs: Vec<OutputConfig>,
    #[serde(rename = "rule", skip_serializing_if = "Vec::is_empty")]
    rules: Vec<Rule>,
    /// What clients have set through wlr-output-management. It overrides `outputs`.
    #[serde(skip)]
    pub overrides: Vec<(DisplayProperties, OutputConfig)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyboardConfig {
    pub layout: NulFreeString,
    pub variant: NulFreeString,
    pub model: NulFreeString,
    pub options: NulFreeString,
    pub repeat_delay: Within<i32, 0, 1_000_000>,
    pub repeat_rate: Within<i32, 0, 100_000>,
    pub switches_console: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PointerConfig {
    pub speed: Within<f64, -100, 100>,
    pub natural_scroll: bool,
    pub tap_to_click: bool,
    pub left_handed: bool,
    pub theme: NulFreeString,
    pub size: Within<u32, 0, 25_600>,
    pub visible: bool,
    pub hide_after_seconds: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProgramConfig {
    pub command: NulFreeString,
    #[serde(default = "always")]
    pub restart: bool,
    #[serde(default)]
    pub hang_seconds: u32,
    #[serde(default = "usual_hold")]
    pub hold_seconds: u32,
}

pub const DEFAULT_HOLD_SECONDS: u32 = 15;

fn usual_hold() -> u32 {
    DEFAULT_HOLD_SECONDS
}

fn always() -> bool {
    true
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OutputConfig {
    name: Pattern,
    pub enabled: Option<bool>,
    pub mode: Option<Named<ModeRequest>>,
    pub position: Option<Position>,
    pub transform: Option<Named<Transform>>,
    pub scale: Option<Scale>,
    pub touch: Option<Pattern>,
    pub variable_refresh: Option<bool>,
    pub tearing: Option<bool>,
    pub mirror: Option<Pattern>,
    pub match_refresh: Option<bool>,
    pub hdr: Option<bool>,
    pub rgb_range: Option<Named<RgbRange>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    app_id: Option<Pattern>,
    title: Option<Pattern>,
    pub output: Option<Pattern>,
    pub rectangle: Option<Area>,
    pub stacking: Option<i32>,
    pub opacity: Option<Within<f64, 0, 100>>,
    pub span: Option<bool>,
    plane: Option<Named<PlanePriority>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: Version::default(),
            kiosk: false,
            autostart: Vec::new(),
            idle_seconds: 0,
            exact_colors: true,
            background: Named(Color::BLACK),
            x11: true,
            keyboard: KeyboardConfig::default(),
            pointer: PointerConfig::default(),
            keys: Bindings::default(),
            programs: Vec::new(),
            outputs: Vec::new(),
            rules: Vec::new(),
            overrides: Vec::new(),
        }
    }
}

impl Default for KeyboardConfig {
    fn default() -> Self {
        Self {
            layout: NulFreeString::default(),
            variant: NulFreeString::default(),
            model: NulFreeString::default(),
            options: NulFreeString::default(),
            repeat_delay: Within(400),
            repeat_rate: Within(30),
            switches_console: true,
        }
    }
}

impl Default for PointerConfig {
    fn default() -> Self {
        Self {
            speed: Within(0.0),
            natural_scroll: false,
            tap_to_click: true,
            left_handed: false,
            theme: NulFreeString::default(),
            size: Within(0),
            visible: true,
            hide_after_seconds: 0,
        }
    }
}

impl Config {
    /// The effective settings of a file with this text.
    pub fn parse(source: &str) -> Result<Self, String> {
        let mut config: Self = text::from_toml(source)?;
        if !config.kiosk {
            let defaults = text::from_toml::<Self>(DEFAULTS)?.keys.0;
            config.keys.0 = defaults.into_iter().chain(config.keys.0).collect();
        }
        if !config.keyboard.exists() {
            #[derive(Deserialize)]
            struct Spans {
                keyboard: toml::Spanned<toml::Table>,
            }
            let at = text::from_toml::<Spans>(source)?.keyboard.span().start;
            let cause = "there is no keyboard with this layout, variant and model; `man xkeyboard-config` lists them";
            return Err(text::locate(source, at, cause));
        }
        Ok(config)
    }

    /// Merges the entries that match a display. Later ones override earlier ones.
    pub fn output(&self, display: &DisplayProperties) -> OutputConfig {
        let entries = self.outputs.iter().filter(|entry| entry.name.matches_display(display));
        let overrides = self.overrides.iter().filter(|(own, _)| own == display).map(|(_, entry)| entry);
        entries.chain(overrides).cloned().fold(OutputConfig::default(), OutputConfig::merge)
    }

    /// Lays a client's change over a display's settings.
    pub fn override_output(&mut self, display: &DisplayProperties, change: OutputConfig) {
        let earlier = self.overrides.extract_if(.., |(own, _)| own == display).next();
        let entry = earlier.map(|(_, entry)| entry).unwrap_or_default().merge(change);
        self.overrides.push((display.clone(), entry));
    }

    /// Takes over the overrides of the config that this one replaces, unless their `[[output]]` entries differ.
    pub fn keep_overrides(&mut self, previous: &Self) {
        if self.outputs == previous.outputs {
            self.overrides.clone_from(&previous.overrides);
        }
    }

    /// Merges the rules that match a window. Later ones override earlier ones.
    pub fn rule(&self, app_id: &str, title: &str) -> Rule {
        let matches =
            |pattern: &Option<Pattern>, text: &str| pattern.as_ref().is_none_or(|pattern| pattern.matches(text));
        let rules =
            self.rules.iter().filter(|rule| matches(&rule.app_id, app_id) && matches(&rule.title, title)).cloned();
        rules.fold(Rule::default(), |earlier, later| Rule {
            output: later.output.or(earlier.output),
            rectangle: later.rectangle.or(earlier.rectangle),
            stacking: later.stacking.or(earlier.stacking),
            opacity: later.opacity.or(earlier.opacity),
            span: later.span.or(earlier.span),
            plane: later.plane.or(earlier.plane),
            ..earlier
        })
    }
}

impl Rule {
    pub fn has_plane_first(&self) -> bool {
        self.plane == Some(Named(PlanePriority::First))
    }
}

impl OutputConfig {
    /// Applies a file's limits to values that come from elsewhere.
    pub fn check(&self) -> Result<(), String> {
        self.position.map(|position| Position::try_from(position.0.to_vec())).transpose()?;
        self.scale.map(|scale| Scale::new(scale.0)).transpose().map(drop)
    }

    fn merge(self, later: Self) -> Self {
        Self {
            name: self.name,
            enabled: later.enabled.or(self.enabled),
            mode: later.mode.or(self.mode),
            position: later.position.or(self.position),
            transform: later.transform.or(self.transform),
            scale: later.scale.or(self.scale),
            touch: later.touch.or(self.touch),
            variable_refresh: later.variable_refresh.or(self.variable_refresh),
            tearing: later.tearing.or(self.tearing),
            mirror: later.mirror.or(self.mirror),
            match_refresh: later.match_refresh.or(self.match_refresh),
            hdr: later.hdr.or(self.hdr),
            rgb_range: later.rgb_range.or(self.rgb_range),
        }
    }
}

impl KeyboardConfig {
    /// Whether xkbcommon can compile this keymap. If the config sets no keymap field, returns true without trying,
    /// because a failure would not be the config's fault.
    fn exists(&self) -> bool {
        let [layout, variant, model, options] =
            [&self.layout, &self.variant, &self.model, &self.options].map(|word| word.0.as_str());
        let compile = || {
            let mut context = xkb::Context::new(xkb::CONTEXT_NO_FLAGS);
            context.set_log_level(xkb::LogLevel::Critical);
            xkb::Keymap::new_from_names(&context, "", model, layout, variant, Some(options.to_owned()), 0)
        };
        [layout, variant, model, options] == [""; 4] || compile().is_some()
    }
}
