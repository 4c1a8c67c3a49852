//! A checked choice of algorithms and parameters.

use crate::avoidance::Avoidance;
use crate::bbr::v1::{self, Bbr1};
use crate::bbr::v3::Bbr;
use crate::catalogue::{advice, same_name};
use crate::cold::Initial;
use crate::parameter::Values;
use crate::slow_start::{AnySlowStart, SlowStart, needs_pacing};
use crate::windowed::Windowed;
use crate::{About, Algorithm, Catalogue, ColdStates, Span, Window, catalogue};

/// RFC 6928.
const INITIAL_WINDOW: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pacing {
    /// Slow start is paced if the algorithm was designed for it; everything after it is paced.
    #[default]
    Auto,
    On,
    Off,
}

/// What the user asked for. Windows are in segments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    pub cc: String,
    pub ca: Option<String>,
    /// A key given twice takes its last value.
    pub params: Vec<(String, String)>,
    pub iw: Option<u32>,
    pub ssthresh: Option<u32>,
    pub abc_limit: Option<u32>,
    pub pacing: Pacing,
}

impl Default for Choice {
    fn default() -> Self {
        Self {
            cc: "hystart".to_owned(),
            ca: None,
            params: Vec::new(),
            iw: None,
            ssthresh: None,
            abc_limit: None,
            pacing: Pacing::Auto,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProfileError {
    #[error("unknown algorithm `{name}`: {advice}")]
    UnknownSlowStart { name: String, advice: String },
    #[error("unknown avoidance `{name}`: {advice}")]
    UnknownAvoidance { name: String, advice: String },
    #[error("{cc} controls the whole connection and cannot run over `{ca}`: leave the avoidance out")]
    OwnAvoidance { cc: &'static str, ca: String },
    #[error("{algorithms} has no parameter `{key}`: {advice}")]
    UnknownParameter { algorithms: String, key: String, advice: String },
    #[error("`{value}` is no value for {key}: give {accepts}")]
    BadValue { key: &'static str, value: String, accepts: String },
    #[error("{algorithm}: {cause}")]
    Conflict { algorithm: &'static str, cause: String },
    #[error("{setting} must be at least {least}, in segments")]
    TooSmall { setting: &'static str, least: u32 },
}

impl ProfileError {
    /// The scenario key at fault.
    pub fn setting(&self) -> &'static str {
        match self {
            Self::UnknownSlowStart { .. } => "cc",
            Self::UnknownAvoidance { .. } | Self::OwnAvoidance { .. } => "ca",
            Self::UnknownParameter { .. } | Self::BadValue { .. } | Self::Conflict { .. } => "cc_param",
            Self::TooSmall { setting, .. } => setting,
        }
    }
}

/// The state that every flow of a group starts from.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    cc_name: &'static str,
    ca_name: &'static str,
    /// Of the slow start, then of the avoidance.
    values: [Values; 2],
    limits_growth: bool,
    window: Window,
    pub(crate) initial: Initial,
}

impl Profile {
    pub fn new(choice: &Choice) -> Result<Self, ProfileError> {
        let catalogue = catalogue();
        let cc = catalogue.slow_start(&choice.cc).ok_or_else(|| ProfileError::UnknownSlowStart {
            name: choice.cc.clone(),
            advice: advice(&choice.cc, catalogue.slow_start_names()),
        })?;
        let ca = choose_avoidance(&catalogue, &cc, choice.ca.as_deref())?;
        let values = resolve_parameters(&cc.about, ca.as_ref(), &choice.params)?;
        for (setting, given, least) in
            [("iw", choice.iw, 1), ("ssthresh", choice.ssthresh, 2), ("abc_limit", choice.abc_limit, 1)]
        {
            if given.is_some_and(|given| given < least) {
                return Err(ProfileError::TooSmall { setting, least });
            }
        }

        let cc_name = cc.about.name;
        let ca_name = ca.map_or(cc_name, |ca| ca.name);
        let conflict = |algorithm| move |cause| ProfileError::Conflict { algorithm, cause };
        let mut window = Window::new(f64::from(choice.iw.unwrap_or(INITIAL_WINDOW)), choice.pacing);
        let initial = if ca.is_some() {
            window.ssthresh = choice.ssthresh.map_or(f64::INFINITY, f64::from);
            window.avoidance = Avoidance::new(ca_name, &values[1]).map_err(conflict(ca_name))?;
            let estimator = window.avoidance.estimator(&values[1]);
            window.watched = estimator.is_some();
            let slow_start = AnySlowStart::named(cc_name, &values[0], choice).map_err(conflict(cc_name))?;
            Initial::Windowed(Windowed::new(slow_start, choice, cc.paced), estimator)
        } else if cc_name == v1::ALGORITHM.about.name {
            Initial::Bbr1(Bbr1::new(&values[0]))
        } else {
            Initial::Bbr(Bbr::new(&values[0]))
        };
        let limits_growth = choice.ssthresh.is_some() || choice.abc_limit.is_some();
        Ok(Self { cc_name, ca_name, values, limits_growth, window, initial })
    }

    pub fn cc_name(&self) -> &'static str {
        self.cc_name
    }

    pub fn ca_name(&self) -> &'static str {
        self.ca_name
    }

    /// Every parameter in force, in a form that [`Choice::params`] accepts.
    pub fn params(&self) -> Vec<(&'static str, String)> {
        let mut params: Vec<(&'static str, String)> = Vec::new();
        for (parameter, value) in self.values.iter().flat_map(Values::iter) {
            if params.iter().all(|(key, _)| *key != parameter.key) {
                params.push((parameter.key, parameter.text(value)));
            }
        }
        params
    }

    /// Settings that are allowed, but defeat the algorithm or mean nothing to it.
    pub fn warnings(&self) -> Vec<String> {
        let pacing = self.window.pacing;
        let causes = match &self.initial {
            Initial::Windowed(windowed, _) => [windowed.slow_start.warning(pacing), None],
            Initial::Bbr(_) | Initial::Bbr1(_) => {
                [needs_pacing(pacing), self.limits_growth.then_some("ignores --ssthresh and --abc-limit")]
            }
        };
        causes.into_iter().flatten().map(|cause| format!("{} {cause}", self.cc_name)).collect()
    }

    /// Why the algorithm, as specified, does badly on a path with this RTT.
    pub fn path_warning(&self, rtt: Span) -> Option<String> {
        let cause = match &self.initial {
            Initial::Windowed(..) => None,
            Initial::Bbr(bbr) => bbr.path_warning(rtt),
            Initial::Bbr1(bbr) => bbr.path_warning(rtt),
        };
        cause.map(|cause| format!("{} {cause}", self.cc_name))
    }

    /// The rate field to request in the SYN (RFC 4782 §3.1).
    #[inline]
    pub fn wants_quick_start(&self) -> Option<u8> {
        match self.slow_start()? {
            AnySlowStart::QuickStart(quick_start) => Some(quick_start.source.request),
            _ => None,
        }
    }

    pub fn needs_ecn(&self) -> bool {
        self.window.needs_ecn()
    }

    /// Whether a flow takes the saved path away, since only one may resume from it.
    #[inline]
    pub fn consumes_saved_path(&self) -> bool {
        matches!(self.slow_start(), Some(AnySlowStart::CarefulResume(_)))
    }

    #[inline]
    fn slow_start(&self) -> Option<&AnySlowStart> {
        match &self.initial {
            Initial::Windowed(windowed, _) => Some(&windowed.slow_start),
            Initial::Bbr(_) | Initial::Bbr1(_) => None,
        }
    }

    /// The window of a new flow, whose other state it adds to `cold`. `seed` drives the algorithm's random choices.
    #[inline(always)]
    pub fn start(&self, seed: u64, cold: &mut ColdStates) -> Window {
        let mut window = self.window;
        (window.model, window.cold) = cold.insert(&self.initial, seed);
        window
    }
}

impl Default for Profile {
    fn default() -> Self {
        Self::new(&Choice::default()).expect("the default choice is valid")
    }
}

fn choose_avoidance(
    catalogue: &Catalogue,
    cc: &Algorithm,
    asked: Option<&str>,
) -> Result<Option<About>, ProfileError> {
    let Some(default) = cc.avoidance else {
        return match asked {
            Some(ca) if !same_name(cc.about.name, ca) => {
                Err(ProfileError::OwnAvoidance { cc: cc.about.name, ca: ca.to_owned() })
            }
            _ => Ok(None),
        };
    };
    let name = asked.unwrap_or(default);
    catalogue.avoidance(name).map(Some).ok_or_else(|| ProfileError::UnknownAvoidance {
        name: name.to_owned(),
        advice: advice(name, catalogue.avoidances.iter().map(|about| about.name)),
    })
}

fn resolve_parameters(
    cc: &About,
    ca: Option<&About>,
    given: &[(String, String)],
) -> Result<[Values; 2], ProfileError> {
    let lists = [cc.parameters, ca.map_or(&[], |ca| ca.parameters)];
    let mut values = lists.map(Values::defaults);
    for (key, text) in given {
        let known = || lists.into_iter().flatten();
        let found = known().find(|known| same_name(known.key, key));
        let parameter = found.ok_or_else(|| ProfileError::UnknownParameter {
            algorithms: ca.map_or(cc.name.to_owned(), |ca| format!("{} over {}", cc.name, ca.name)),
            key: key.clone(),
            advice: advice(key, known().map(|known| known.key)),
        })?;
        let value = parameter.parse(text).ok_or_else(|| ProfileError::BadValue {
            key: parameter.key,
            value: text.clone(),
            accepts: parameter.accepts(),
        })?;
        values.iter_mut().for_each(|values| values.set(parameter, value));
    }
    Ok(values)
}
