from cpu_scaler import add_scaler
from recipe import CLIP, ROWS, STEPS, Robust, compare, weights
from transformers import Trainer, TrainerCallback, TrainingArguments


def train(case, folder, start):
    model, evaluated = Robust(), []
    rows = [
        {key: values[row] for key, values in batch.items()}
        for step in range(STEPS)
        for batch in case.batches(step)
        for row in range(ROWS)
    ]

    class Watch(TrainerCallback):
        def on_prediction_step(self, *args, **kwargs):
            evaluated.append(weights(model))

    arguments = TrainingArguments(
        folder,
        use_cpu=True,
        max_steps=STEPS,
        per_device_train_batch_size=ROWS,
        train_sampling_strategy="sequential",
        gradient_accumulation_steps=case.accumulation,
        max_grad_norm=CLIP,
        bf16=case.precision == "bf16",
        fp16=case.precision == "fp16",
        eval_strategy="steps" if case.evaluates else "no",
        eval_steps=1,
        save_strategy="no" if start else "steps",
        save_steps=1,
        report_to="none",
        disable_tqdm=True,
    )
    trainer = Trainer(
        model,
        arguments,
        train_dataset=rows,
        eval_dataset=rows[:ROWS],
        optimizers=case.optimizer(model),
        callbacks=[Watch],
    )
    if arguments.fp16:
        add_scaler(trainer.accelerator)
    trainer.train(str(folder / f"checkpoint-{start}") if start else None)
    return weights(model), evaluated


compare(train)
