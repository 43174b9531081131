//! A whole check of a command: ask, compare, explain and shrink.

use anyhow::Result;
use optim_conformance::Dtype;
use optim_conformance::case::Case;
use rayon::prelude::*;

use crate::command::{Answer, Subject};
use crate::explain::{self, Explanation};
use crate::report::{Report, Tally, name};
use crate::shrink::{Difference, miss, shrink, size};
use crate::tolerance::{Expected, Miss};
use crate::{generate, rounding};

/// For each rule. The rest are counted with the last.
const MOST_UNEXPLAINED: usize = 2;

struct Asked {
    case: Case,
    answer: Answer,
    miss: Option<Miss>,
}

pub fn run(command: &Subject<'_>, dtype: Dtype, seed: u64) -> Result<Report> {
    let with_expected =
        generate::cases(seed, dtype).into_par_iter().map(|case| (Expected::of(&case, dtype, None), case));
    let telling: Vec<_> =
        with_expected.filter(|(expected, case)| expected.is_telling(&case.weights)).collect();
    let answers = command.ask(&telling.iter().map(|(_, case)| case).collect::<Vec<_>>())?;
    let asked = telling.into_iter().zip(answers).map(|((expected, case), answer)| Asked {
        miss: miss(&expected, &answer),
        case,
        answer,
    });
    let (asked, mut report) = (asked.collect::<Vec<_>>(), Report::default());

    for kind in generate::KINDS {
        let (own, mut tally) =
            (|| asked.iter().filter(|asked| asked.case.optimizer.kind == kind), Tally::default());
        own().for_each(|asked| count(&mut report, &mut tally, &asked.answer, asked.miss.is_some()));
        report.rows.push((name(kind), tally));
        report.differences.extend(grouped(own().filter(|asked| asked.miss.is_some()).collect(), dtype));
    }
    shrink(command, dtype, &mut report.differences)?;
    merge_alike(&mut report.differences);
    test_rounding(command, &asked, &mut report)?;
    Ok(report)
}

fn count(report: &mut Report, tally: &mut Tally, answer: &Answer, differs: bool) {
    match answer {
        Answer::Unsupported(why) => {
            tally.skipped += 1;
            *report.reasons.entry(why.clone()).or_default() += 1;
        }
        _ if differs => tally.differed += 1,
        _ => tally.agreed += 1,
    }
}

/// One rule's differences, with a case for each cause that can be told apart.
fn grouped(mut differing: Vec<&Asked>, dtype: Dtype) -> Vec<Difference> {
    differing.sort_by_cached_key(|asked| {
        (asked.case.dtype.is_some(), asked.case.optimizer.options().len(), size(&asked.case))
    });
    let difference = |group: &[&Asked], explanation| {
        let first = group.first()?;
        Some(Difference {
            case: first.case.clone(),
            miss: first.miss.clone()?,
            explanation,
            count: group.len(),
        })
    };
    // For each case and explanation: whether it fits, or `None` if it does not touch the case.
    let fits = |asked: &Asked, explanation: &Explanation| {
        Some(miss(&explanation.expected(&asked.case, dtype)?, &asked.answer).is_none())
    };
    let mut left: Vec<(&Asked, Vec<_>)> = differing
        .into_par_iter()
        .map(|asked| (asked, explain::ALL.iter().map(|each| fits(asked, each)).collect()))
        .collect();
    let mut differences = Vec::new();
    loop {
        // Short cases fit by chance, so an explanation has to fit most of those that it touches.
        let votes =
            |place: usize, vote: bool| left.iter().filter(|(_, fits)| fits[place] == Some(vote)).count();
        let sound =
            (0..explain::ALL.len()).rev().filter(|&place| votes(place, true) > votes(place, false).max(1));
        let Some(best) = sound.max_by_key(|&place| votes(place, true)) else { break };
        let group: Vec<_> =
            left.extract_if(.., |(_, fits)| fits[best] == Some(true)).map(|(asked, _)| asked).collect();
        differences.extend(difference(&group, Some(&explain::ALL[best])));
    }
    for number in 1..=MOST_UNEXPLAINED {
        let Some(keys) = left.first().map(|(asked, _)| asked.case.optimizer.options()) else { break };
        let has_them =
            |asked: &Asked| keys.keys().all(|key| asked.case.optimizer.options().contains_key(key));
        let group = left.extract_if(.., |(asked, _)| number == MOST_UNEXPLAINED || has_them(asked));
        differences.extend(difference(&group.map(|(asked, _)| asked).collect::<Vec<_>>(), None));
    }
    differences
}

/// Two that have shrunk to the same options most likely have one cause.
fn merge_alike(differences: &mut Vec<Difference>) {
    let key = |each: &Difference| {
        let options: Vec<_> = each.case.optimizer.options().into_iter().map(|(key, _)| key).collect();
        (each.case.optimizer.kind, each.case.dtype, each.explanation.map(|each| each.text), options)
    };
    differences.dedup_by(|later, earlier| {
        let is_alike = key(later) == key(earlier);
        earlier.count += if is_alike { later.count } else { 0 };
        is_alike
    });
}

/// For each type and rule that has answered a case of stochastic rounding with the right neighbours.
fn test_rounding(command: &Subject<'_>, asked: &[Asked], report: &mut Report) -> Result<()> {
    let mut subjects = Vec::new();
    for dtype in [Dtype::Bf16, Dtype::F16] {
        let is_right = |asked: &&Asked| asked.miss.is_none() && matches!(asked.answer, Answer::Weights(_));
        let right = asked
            .iter()
            .filter(is_right)
            .map(|asked| &asked.case)
            .filter(|case| case.is_stochastic() && case.dtype == Some(dtype));
        let configs = generate::KINDS
            .into_iter()
            .filter_map(|kind| right.clone().map(|case| case.optimizer).find(|config| config.kind == kind));
        subjects.extend(configs.enumerate().map(|(place, config)| (config, dtype, place == 0)));
    }
    let experiments: Vec<_> = subjects
        .into_par_iter()
        .flat_map(|(config, dtype, is_first)| rounding::experiments(config, dtype, is_first))
        .collect();
    let answers = command.ask(&experiments.iter().map(|experiment| &experiment.case).collect::<Vec<_>>())?;
    let (mut tally, mut reported) = (Tally::default(), Vec::new());
    for (experiment, answer) in experiments.iter().zip(answers) {
        let fault = match &answer {
            Answer::Weights(weights) => experiment.fault(weights),
            Answer::Error(message) => Some(Miss::Error(message.clone()).to_string()),
            Answer::Unsupported(_) => None,
        };
        count(report, &mut tally, &answer, fault.is_some());
        // The other rules nearly always share the first one's rounding.
        if let (Some(fault), Some(dtype)) =
            (fault, experiment.case.dtype.filter(|dtype| !reported.contains(dtype)))
        {
            let kind = name(experiment.case.optimizer.kind);
            report
                .rounding_faults
                .push(format!("Stochastic rounding to {}, under {kind}: {fault}", name(dtype)));
            reported.push(dtype);
        }
    }
    report.has_tested_rounding = tally.checked() > 0;
    report.rows.extend(report.has_tested_rounding.then(|| ("rounding statistics".into(), tally)));
    Ok(())
}
