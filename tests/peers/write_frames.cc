// Writes a frame file with frameCPP, for test_programs.py, which works out the same values.
// Usage: write_frames FILE VERSION COMPRESSION GPS SECONDS [masks]
#include <boost/make_shared.hpp>
#include <framecpp/Dimension.hh>
#include <framecpp/FrAdcData.hh>
#include <framecpp/FrProcData.hh>
#include <framecpp/FrRawData.hh>
#include <framecpp/FrVect.hh>
#include <framecpp/FrameCPP.hh>
#include <framecpp/FrameH.hh>
#include <framecpp/GPSTime.hh>
#include <framecpp/OFrameStream.hh>
#include <string>
#include <vector>

using namespace FrameCPP;

const long RATE = 1024;

// One second of samples. Each follows from its number since GPS zero.
template <class T>
boost::shared_ptr<FrVect> one_second(const std::string& name, long second, double scale, bool has_mask) {
    std::vector<T> values;
    for (long number = second * RATE; number < (second + 1) * RATE; number++) {
        long remainder = number % 10007;
        values.push_back(T(scale * (remainder * remainder % 10007 - 5000)));
    }
    Dimension time(RATE, 1.0 / RATE, "s", 0);
    auto vector = boost::make_shared<FrVect>(name, 1, &time, (const T*)values.data(), "counts");
    if (has_mask) {
        const CHAR_U eighths[8] = {0, 0, 0, 1, 0, 0, 0, 0};
        vector->SetDataValid(eighths, 8);
    }
    return vector;
}

int main(int count, char** arguments) {
    Initialize();
    int version = std::stoi(arguments[2]);
    int compression = std::stoi(arguments[3]);
    long start = std::stol(arguments[4]);
    long end = start + std::stol(arguments[5]);
    bool has_masks = count > 6;

    auto* buffer = new Common::FrameBuffer<LDASTools::AL::filebuf>(std::ios::out);
    buffer->open(arguments[1], std::ios::out | std::ios::binary);
    OFrameStream file(buffer, version);
    for (long second = start; second < end; second++) {
        auto frame = boost::make_shared<FrameH>("H1", 0, second - start, GPSTime(second, 0), 1.0, 0);
        frame->SetRawData(boost::make_shared<FrRawData>("raw"));

        auto adc = boost::make_shared<FrAdcData>("H1:ADC", 0, 0, 16, RATE, 0.0, 1.0, "counts", 0, 0, 0);
        adc->RefData().append(one_second<INT_2S>("H1:ADC", second, 1, has_masks));
        frame->GetRawData()->RefFirstAdc().append(adc);

        auto strain = boost::make_shared<FrProcData>("H1:STRAIN", "", 1, 0, 0, 1, 0, 0, 0, 0);
        strain->RefData().append(one_second<REAL_8>("H1:STRAIN", second, 1e-24, has_masks));
        frame->RefProcData().append(strain);

        file.WriteFrame(frame, compression, 1);
    }
    file.Close();
}
