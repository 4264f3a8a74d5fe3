// Reads ADC channels with FrameL, and writes their samples: all the channels of one file, and then those of the next.
// Usage: by_framel FILE... -- CHANNEL...
#include <FrameL.h>
#include <stdio.h>
#include <string.h>

int main(int count, char** arguments) {
    int dashes = 1;
    while (dashes < count && strcmp(arguments[dashes], "--") != 0) {
        dashes++;
    }
    for (int path = 1; path < dashes; path++) {
        FrFile* file = FrFileINew(arguments[path]);
        if (file == NULL) {
            return 1;
        }
        double start = FrFileITStart(file);
        double seconds = FrFileITEnd(file) - start;
        for (int channel = dashes + 1; channel < count; channel++) {
            FrVect* vector = FrFileIGetVAdc(file, arguments[channel], start, seconds, 0);
            if (vector == NULL) {
                return 1;
            }
            fwrite(vector->data, 1, vector->nBytes, stdout);
            FrVectFree(vector);
        }
        FrFileIEnd(file);
    }
    return 0;
}
