"""The public interface can only grow: add to these lists, and never take from them."""

import inspect

import eqjax

NAMES = {
    eqjax: "Data DataError Effect FitError FittedModel Hypothesis Likelihood Model Reliability Result Simulation "
    "compare correlation_matrix covariance_matrix example "
    "fit hypotest interval nonnegative plot positive power read real reliability sample_size simulate "
    "statistics_fn structure structures study theory",
    eqjax.structures: "antedependence ar1 arma11 components compound_symmetry continuous_ar1 heterogeneous_ar1 "
    "heterogeneous_compound_symmetry heterogeneous_toeplitz random_effects random_slope separable spherical toeplitz "
    "unstructured",
    eqjax.plot: "agreement covariances data differences estimates influence means null_distribution power profile "
    "reliability size",
    eqjax.theory: "bahadur_slopes han_critical_value han_power kallenberg_critical_values local_slopes "
    "pitman_efficiency srivastava_critical_value srivastava_max_f_limits "
    "union_intersection_critical_values union_intersection_power yokoyama_critical_value "
    "yokoyama_pvalue",
}
MEMBERS = {
    eqjax.Data: "complete covariates describe from_arrays from_icc from_instruments from_summary gaps p select",
    eqjax.Result: "alternative influence intervals null pairwise profile pvalue reliability save statistic summary "
    "to_dict to_frame warnings",
    eqjax.FittedModel: "adjusted_coefficient_covariance anova coefficient_covariance coefficients contrast "
    "covariances differences interval means params residuals save standard_errors subjects to_dict warnings",
    eqjax.Reliability: "by_rater components page save shrout_fleiss to_dict to_frame",
    eqjax.Simulation: "cramer_von_mises estimates performance pvalues rejection_rate standard_error statistics "
    "to_dict to_frame",
    eqjax.Likelihood: "canonical_parameter expected_information loglik observed_information omega score "
    "sufficient_statistics tau",
}
ARGUMENTS = {
    eqjax.read: "source group subject occasion value instrument sheet encoding delimiter decimal thousands "
    "date_format missing case_sensitive occasion_times time covariates",
    eqjax.hypotest: "data hypothesis mean estimator tests resamples seed nuisance alternative control structure "
    "normal correlation margin effect",
    eqjax.reliability: "data level normal raters sessions tolerance",
    eqjax.fit: "data model mean estimator",
    eqjax.FittedModel.anova: "self method resamples seed",
    eqjax.FittedModel.means: "self factor by at method level weights",
    eqjax.FittedModel.differences: "self factor by at control method level weights resamples seed",
    eqjax.FittedModel.contrast: "self rows method value level resamples seed",
    eqjax.compare: "data models mean estimator",
    eqjax.simulate: "hypothesis n p truth replicates seed tests mean estimator resamples nuisance alternative "
    "control q times design t_df chunk_size keep progress structure distribution correlation margin "
    "dropout factors estimates limits",
    eqjax.statistics_fn: "hypothesis n p times design mean estimator tests q structure correlation",
    eqjax.Model: "structure shared fixed equal mean",
    eqjax.Effect: "model mean contrast name",
    eqjax.Hypothesis: "null alternative name",
}


def test_the_names_are_pinned_and_documented():
    for module, names in NAMES.items():
        assert sorted(module.__all__) == names.split()
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_the_members_are_pinned_and_documented():
    for owner, names in MEMBERS.items():
        members = {name: each for name, each in inspect.getmembers(owner) if not name.startswith("_")}
        assert set(names.split()) <= set(members)
        assert all(members[name].__doc__ for name in names.split())


def test_the_arguments_are_pinned():
    for function, names in ARGUMENTS.items():
        assert list(inspect.signature(function).parameters) == names.split()
