from accelerate import Accelerator
from cpu_scaler import add_scaler
from recipe import CLIP, STEPS, Robust, compare, weights


def train(case, folder, start):
    precision = case.precision.replace("full", "no")
    accelerator = Accelerator(
        cpu=True, mixed_precision=precision, gradient_accumulation_steps=case.accumulation
    )
    if precision == "fp16":
        add_scaler(accelerator)
    model, evaluated = Robust(), []
    model, optimizer, scheduler = accelerator.prepare(model, *case.optimizer(model))
    if start:
        accelerator.load_state(folder / str(start))
    for step in range(start, STEPS):
        optimizer.train()
        for batch in case.batches(step):
            with accelerator.accumulate(model):
                accelerator.backward(model(**batch)["loss"])
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), CLIP)
                optimizer.step()
                scheduler.step()
                optimizer.zero_grad()
        if case.evaluates:
            optimizer.eval()
            evaluated.append(weights(model))
        if not start:
            accelerator.save_state(folder / str(step + 1))
    return weights(model), evaluated


compare(train)
