"""The learning tasks as scikit-learn's classifiers.

Each is a binary classifier with `fit(X, y, groups=None)`, `predict`, `predict_proba` and
`decision_function`. `X` holds numbers, dense or sparse. `groups` has a label for each row, or
several columns of them to cross. They share these settings:

- `module` is a `torch.nn.Module` to train in place of a linear model. It takes rows of `X` as they
  are, and gives a score or two logits for each. A copy is trained, by Adam on minibatches.
  `learning_rate`, `batch_size` and `random_state` matter only then.
- `l2` is the weight decay. By default it is 4 over the number of rows, as with `C=0.25` in
  `LogisticRegression`, and more for `AUCClassifier` on a rare class. A linear model's weights are
  penalised as those of standardised features, but for columns of 0 and 1 or mostly of 0.
- A fit stops once doubling its rounds has changed the training objective by less than `tol`. It
  warns if that has not happened after `max_iter` rounds. For a linear model, a round is up to 20
  steps of L-BFGS on all the rows, and one of the multipliers. For a module, it is 40 minibatches,
  or a quarter of the rows if that is more.

After a fit, each has `classes_` and `n_iter_`, and either `coef_` and `intercept_`, or `module_`.
"""

from saddlelab.estimators.classifiers import AUCClassifier, FairClassifier, GroupDROClassifier

__all__ = ["AUCClassifier", "FairClassifier", "GroupDROClassifier"]
